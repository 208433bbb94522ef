import numpy as np
import torch

from recon_kit.data.uptake import random_body_uptake
from recon_kit.networks.pretrained import load_network
from recon_kit.training.pet_denoiser import pet_iterate_loss


def test_the_loss_prefers_the_trained_denoiser_and_reaches_its_weights(rng):
    loss = pet_iterate_loss([(1, [random_body_uptake(rng) for _ in range(3)])], batch=2, side=32)

    def mean_loss(network):
        values = [loss(network, np.random.default_rng(n), torch.device("cpu")) for n in range(4)]
        return torch.stack(values).mean()

    general = load_network("mwcnn").requires_grad_()
    before = mean_loss(general)
    before.backward()
    assert all(weight.grad.abs().sum() > 0 for weight in general.parameters())
    assert mean_loss(load_network("pet-denoiser")) < before
