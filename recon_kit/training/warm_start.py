"""Initial networks for the presets that start from shipped weights."""

import torch
from torch import nn

from recon_kit.methods.context import CHANNELS
from recon_kit.networks.mwcnn import CompactMWCNN
from recon_kit.networks.pretrained import load_network
from recon_kit.networks.step import StepNetwork
from recon_kit.solvers.unrolled_proximal import FACTS

DENOISER = "mwcnn-long"


def shipped_denoiser() -> CompactMWCNN:
    network = load_network(DENOISER)
    assert isinstance(network, CompactMWCNN)
    return network


def with_context() -> nn.Module:
    """The denoiser with more input channels, which have no effect at first."""
    denoiser = shipped_denoiser()
    network = CompactMWCNN(**denoiser.config, context=CHANNELS)
    network.load_state_dict(denoiser.state_dict(), strict=False)
    return network


@torch.no_grad()
def denoiser_as_step() -> nn.Module:
    """A step network whose first corrections are nearly the denoiser's, on the real part."""
    denoiser, inputs = shipped_denoiser(), 5
    network = StepNetwork(inputs=inputs, outputs=2, facts=FACTS, steps=10, **denoiser.config)
    network.body.load_state_dict(denoiser.body.state_dict())
    # The image's four wavelet bands lie among those of the other inputs, and its brightness.
    image_bands = [0, *(band * inputs + 1 for band in (1, 2, 3))]
    network.head.weight.mul_(0.1)[:, image_bands] = denoiser.head.weight
    network.head.bias = denoiser.head.bias
    network.tail.weight[::2] = -denoiser.tail.weight
    return network


def deeper_step_network() -> nn.Module:
    """``auto-mri`` with two more steps, and two more blocks that start as the identity."""
    network = StepNetwork(inputs=4, outputs=2, facts=5, steps=12, blocks=(1, 1, 3))
    known = load_network("auto-mri").state_dict()
    weights = network.state_dict()
    for name in weights.keys() - known.keys():
        if name.endswith("second.weight"):
            weights[name] = torch.zeros_like(weights[name])
    network.load_state_dict(weights | known)
    return network


@torch.no_grad()
def deep_denoiser(widths: tuple[int, ...], blocks: tuple[int, ...]) -> nn.Module:
    """A new denoiser whose residual blocks start small, so that their sum does not grow."""
    network = CompactMWCNN(widths, blocks)
    for name, weight in network.named_parameters():
        if name.endswith("second.weight"):
            weight.mul_(0.3)
    return network
