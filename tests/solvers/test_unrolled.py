import torch

import recon_kit as rk
from recon_kit.networks.mwcnn import StepNetwork
from recon_kit.physics.scan import stack
from recon_kit.solvers.unrolled import unrolled_pet


def test_a_pet_pixel_that_is_clipped_to_zero_passes_no_gradient(head, monkeypatch):
    """Training would push such a pixel down without an effect, until the network diverged."""
    scan = stack([rk.simulate_pet(head, counts=1e6)], torch.device("cpu"))
    correction = torch.zeros(1, 1, *head.shape)
    correction[..., ::2] = -1e3
    correction.requires_grad_()
    network = StepNetwork(inputs=4, outputs=1, facts=2, steps=2)
    monkeypatch.setattr(network, "forward", lambda *_: (correction, []))

    *_, image = unrolled_pet(scan.rescaled(scan.peak()), network)
    (gradient,) = torch.autograd.grad(image.sum(), correction)
    assert not image[..., ::2].any()
    assert not gradient[..., ::2].any() and gradient[..., 1::2].any()
