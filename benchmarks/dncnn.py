"""The public DnCNN weights (Zhang et al. 2017) as torch networks."""

import h5py
import torch
from torch import nn


def load_dncnn(path: str) -> nn.Sequential:
    """The convolutions and ReLUs of a MatConvNet file."""
    layers: list[nn.Module] = []
    with h5py.File(path) as file:
        for reference in file["net/layers"][()].ravel():
            layer = file[reference]
            if "".join(map(chr, layer["type"][()].ravel())) != "conv":
                continue
            kernel, bias = (torch.tensor(file[r][()]) for r in layer["weights"][()].ravel())
            kernel = kernel.reshape(bias.numel(), -1, 3, 3).transpose(2, 3)
            convolution = nn.Conv2d(kernel.shape[1], kernel.shape[0], 3, padding=1)
            convolution.load_state_dict({"weight": kernel, "bias": bias.ravel()})
            layers += [convolution, nn.ReLU(inplace=True)]
    network = nn.Sequential(*layers[:-1]).eval().requires_grad_(False)
    return network.to(memory_format=torch.channels_last)
