import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit.networks.pretrained import load_network
from recon_kit.papers.liu2018 import networks
from recon_kit.physics.scan import stack


def test_an_untrained_stage_shrinks_softly():
    values = torch.linspace(-9, 9, 101).expand(2, 8, 1, 101)
    found = networks.Stage().shrink(values, torch.tensor(0.7))
    torch.testing.assert_close(found, torch.nn.functional.softshrink(values, 0.7))


def test_a_stages_filters_have_their_adjoint_and_their_spectrum():
    torch.manual_seed(0)
    filters, x, y = torch.randn(8, 1, 3, 3), torch.randn(1, 1, 9, 12), torch.randn(1, 8, 9, 12)
    forth, back = networks._filter(x, filters), networks._adjoint(y, filters)
    assert (forth * y).sum().item() == pytest.approx((x * back).sum().item(), abs=1e-3)
    spectrum = torch.fft.fft2(x) * networks._power(filters, x).sum(0)
    expected = networks._adjoint(forth, filters)
    torch.testing.assert_close(torch.fft.ifft2(spectrum).real, expected, atol=1e-3, rtol=0)


def test_admm_net_returns_a_fully_sampled_image(head):
    scan = stack([rk.simulate_mri(head * 1j, np.ones(head.shape))])
    inputs = (
        scan.adjoint(scan.measured),
        scan.operator.known_spectrum(scan.measured)[0],
        torch.zeros(1, 1, 1),
    )
    *_, image = networks.ADMMNet(2).iterates(*inputs)
    np.testing.assert_allclose(image.detach()[0], head * 1j, atol=0.01)


@pytest.mark.parametrize(("weights", "is_blind"), [("admm-net", False), ("admm-net-blind", True)])
def test_only_the_blind_admm_net_ignores_the_noise_level(head, weights, is_blind):
    scan = stack([rk.simulate_mri(head, rk.radial_mask(head.shape, 20), 0.05)])
    inputs = scan.adjoint(scan.measured), scan.operator.known_spectrum(scan.measured)[0]
    quiet, loud = (
        list(load_network(weights).iterates(*inputs, torch.full((1, 1, 1), level)))[-1]
        for level in (0.0, 0.1)
    )
    assert torch.equal(quiet, loud) == is_blind


def test_a_patch_borrows_the_code_of_its_twin():
    torch.manual_seed(0)
    image, codes = 10 * torch.randn(1, 1, 54, 30), torch.randn(1, 5, 24, 12)
    image[..., 40:48, 20:28] = image[..., 26:34, 2:10]  # in the second tile
    shared = networks.SNLAE().similar_codes(image, codes)
    torch.testing.assert_close(shared[..., 20, 10], codes[..., 13, 1])
    torch.testing.assert_close(shared[..., 13, 1], codes[..., 20, 10])
