import numpy as np
import torch

from recon_kit.data.synthetic import random_body_uptake
from recon_kit.methods.augmentation import CHANNELS
from recon_kit.networks.pretrained import load_network
from recon_kit.training.patches import ImageBank
from recon_kit.training.pet_denoiser import pet_iterate_loss, random_examples
from recon_kit.training.recipes import with_context

CPU = torch.device("cpu")


def mean_loss(network):
    rng = np.random.default_rng(0)
    loss = pet_iterate_loss([(1, [random_body_uptake(rng) for _ in range(3)])], 2, 32, CPU)
    values = [loss(network, np.random.default_rng(n), CPU) for n in range(4)]
    return torch.stack(values).mean()


def test_the_loss_prefers_the_trained_denoiser_and_reaches_every_input():
    general = with_context().requires_grad_()
    before = mean_loss(general)
    before.backward()
    assert all(weight.grad.abs().sum() > 0 for weight in general.parameters())
    assert general.context_head.weight.grad.abs().sum((0, 2, 3)).all()
    assert mean_loss(load_network("pet-denoiser")) < before


def test_a_denoiser_without_context_can_still_be_fine_tuned():
    assert mean_loss(load_network("mwcnn")).isfinite()


def test_a_context_of_zeros_is_the_same_as_none():
    image = torch.rand(1, 1, 20, 27, generator=torch.Generator().manual_seed(0))
    network, sigma = load_network("pet-denoiser"), torch.full((1, 1, 1, 1), 0.1)
    padded = torch.cat([image, torch.zeros(1, CHANNELS, 20, 27)], dim=1)
    torch.testing.assert_close(network(padded, sigma), network(image, sigma))


def test_a_guide_is_cropped_and_flipped_with_its_uptake(rng):
    blocks = np.kron(rng.random((6, 6)) > 0.5, np.ones((10, 10))) + 0.2
    torch.manual_seed(0)
    examples = random_examples(ImageBank([(1, [np.tile(blocks, (2, 5, 1, 1))])], CPU), 4, 20, 32)
    agreements = [
        abs(np.corrcoef(uptake.ravel(), guide.ravel())[0, 1])
        for uptake, guide in zip(examples.uptake, examples.guide, strict=True)
    ]
    assert np.median(agreements[:20]) > 0.75 and np.median(agreements[20:]) > 0.75
