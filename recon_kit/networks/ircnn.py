"""IRCNN and DnCNN (Zhang et al. 2017): plain chains of convolutions that predict the noise."""

import torch
from torch import Tensor, nn

from recon_kit.devices import in_network_precision
from recon_kit.networks.mwcnn import local_mean
from recon_kit.networks.winograd import Convolution


class IRCNN(nn.Module):
    """The paper trains a network for each noise level. This one takes x/σ, and works at all.

    It has no batch normalisation, which only helps training and does not change what the
    network can represent.
    """

    # The hidden layers' dilations. The receptive field of all layers is 33×33 pixels.
    dilations: tuple[int, ...] = (2, 3, 4, 3, 2)

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.config = {"width": width}
        self.head = nn.Conv2d(1, width, 3, padding=1)
        self.body = nn.Sequential(nn.ReLU())
        for dilation in self.dilations:
            layer = Convolution(width, dilation)
            # Starting near the identity keeps training stable without batch normalisation.
            with torch.no_grad():
                layer.weight *= 5 / len(self.dilations)
                layer.weight[:, :, 1, 1] += torch.eye(width)
            self.body.extend([layer, nn.ReLU(inplace=True)])
        self.tail = nn.Conv2d(width, 1, 3, padding=1)
        nn.init.zeros_(self.tail.weight)

    def forward(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """Denoise (batch, 1, rows, cols), with ``sigma`` of shape (batch, 1, 1, 1)."""
        scaled = noisy / sigma
        # Remove the local mean, because bfloat16 would round away small detail on top of it.
        detail = scaled - local_mean(local_mean(scaled))
        return noisy - sigma * in_network_precision(self._noise, detail).float().clamp(-6, 6)

    def _noise(self, detail: Tensor) -> Tensor:
        features = self.head(detail).contiguous(memory_format=torch.channels_last)
        return self.tail(self.body(features))


class DnCNN(IRCNN):
    """Seventeen layers without dilation, at half the paper's width."""

    dilations = (1,) * 15

    def __init__(self, width: int = 32) -> None:
        super().__init__(width)
