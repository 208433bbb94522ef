import numpy as np
import pytest
import pywt
import torch

from recon_kit.networks.mwcnn import PaperMWCNN
from recon_kit.networks.wavelets import DWT, IWT


def test_wavelet_layers_match_pywavelets(rng):
    image = rng.random((2, 3, 8, 12))
    average, (horizontal, vertical, diagonal) = pywt.dwt2(image, "haar")
    bands = np.concatenate([average, vertical, horizontal, diagonal], axis=1)
    np.testing.assert_allclose(DWT()(torch.tensor(image)), bands, atol=1e-12)
    np.testing.assert_allclose(IWT()(torch.tensor(bands)), image, atol=1e-12)


@pytest.mark.parametrize("layer", [DWT(), IWT()])
def test_wavelet_gradients_match_finite_differences(rng, layer):
    assert torch.autograd.gradcheck(
        layer, torch.tensor(rng.random((1, 4, 2, 4)), requires_grad=True)
    )


def test_paper_network_has_24_layers_and_16_million_weights():
    network = PaperMWCNN().eval()
    assert sum(isinstance(layer, torch.nn.Conv2d) for layer in network.modules()) == 24
    assert sum(weight.numel() for weight in network.parameters()) == pytest.approx(16e6, rel=0.02)
    assert network(torch.rand(1, 1, 7, 19)).shape == (1, 1, 7, 19)
