import numpy as np
import pytest
import pywt
import torch

from recon_kit.networks.mwcnn import DWT, IWT, PaperMWCNN, WaveletUNet
from recon_kit.networks.winograd import Convolution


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


@pytest.mark.parametrize(
    "shape", [(1, 64, 48, 48), (2, 64, 41, 53), (64, 1100, 2), (1, 64, 25, 1001)]
)
@pytest.mark.parametrize(("dilation", "bias"), [(1, True), (1, False), (3, True)])
def test_winograd_convolution_is_the_direct_one(monkeypatch, shape, dilation, bias):
    monkeypatch.setattr("recon_kit.networks.winograd.HAS_FAST_KERNELS", True)
    torch.manual_seed(0)
    layer, x = Convolution(64, dilation, bias), torch.randn(shape)
    direct = torch.nn.Conv2d.forward(layer, x)
    assert torch.equal(layer(x), direct)  # training uses the direct one
    with torch.no_grad():
        # Each axis's transform amplifies float32's rounding about ten times.
        assert 0 < (layer(x) - direct).abs().max() < 1e-4


def test_winograd_convolution_follows_a_change_of_its_weights(monkeypatch):
    monkeypatch.setattr("recon_kit.networks.winograd.HAS_FAST_KERNELS", True)
    layer, x = Convolution(64, bias=False), torch.randn(1, 64, 32, 32)
    with torch.no_grad():
        before = layer(x)
        layer.weight.data *= 2
        torch.testing.assert_close(layer(x), 2 * before)


def test_unet_equals_its_wavelet_layers_and_mixings_in_turn():
    torch.manual_seed(0)
    unet, x = WaveletUNet((3, 5), (1, 1)), torch.randn(2, 3, 6, 10)
    skip = unet.encoders[0](x)
    coarse = unet.encoders[1](unet.downs[0](skip))
    torch.testing.assert_close(unet(x), unet.decoders[0](unet.ups[0](coarse) + skip))


def test_paper_network_has_24_layers_and_16_million_weights():
    network = PaperMWCNN().eval()
    assert sum(isinstance(layer, torch.nn.Conv2d) for layer in network.modules()) == 24
    assert sum(weight.numel() for weight in network.parameters()) == pytest.approx(16e6, rel=0.02)
    assert network(torch.rand(1, 1, 7, 19)).shape == (1, 1, 7, 19)
