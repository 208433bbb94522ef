"""Initial networks for the presets that start from shipped weights."""

import torch
from torch import nn

from recon_kit.methods.context import CHANNELS
from recon_kit.networks.mwcnn import CompactMWCNN
from recon_kit.networks.pretrained import load_network, shipped_file
from recon_kit.networks.step import StepNetwork


def shipped_mwcnn() -> nn.Module:
    return load_network(shipped_file("mwcnn"))


def with_context() -> nn.Module:
    """``mwcnn`` with more input channels, which have no effect at first."""
    known = shipped_mwcnn()
    network = CompactMWCNN(**known.config | {"context": CHANNELS})  # type: ignore[arg-type, operator]
    network.load_state_dict(known.state_dict(), strict=False)
    return network


def deeper_step_network() -> nn.Module:
    """``auto-mri`` with two more steps, and two more blocks that start as the identity."""
    network = StepNetwork(inputs=4, outputs=2, facts=5, steps=12, blocks=(1, 1, 3))
    known = load_network(shipped_file("auto-mri")).state_dict()
    weights = network.state_dict()
    for name in weights.keys() - known.keys():
        if name.endswith("second.weight"):
            weights[name] = torch.zeros_like(weights[name])
    network.load_state_dict(weights | known)
    return network
