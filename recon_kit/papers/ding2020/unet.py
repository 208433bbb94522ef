"""The residual U-Net of Ding et al. 2020, which turns a back-projection into an image."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from recon_kit.devices import in_network_precision
from recon_kit.networks.mwcnn import normalised_block, pad_to_multiple


def stretched(image: Tensor) -> Tensor:
    """Each image moved and scaled to fill [0, 1], as the paper prepares its U-Net's input."""
    low, high = image.amin((-2, -1), keepdim=True), image.amax((-2, -1), keepdim=True)
    return (image - low) / (high - low).clamp_min(1e-12)


class UNet(nn.Module):
    """A U-Net with max pooling, transposed convolutions and concatenated skip connections."""

    def __init__(self, widths: Sequence[int] = (16, 32, 48, 64)) -> None:
        super().__init__()
        self.config = {"widths": list(widths)}
        steps = list(pairwise(widths))
        self.head = normalised_block(1, widths[0], widths[0])
        self.body = nn.ModuleList(
            nn.ModuleList(
                [
                    normalised_block(fine, coarse, coarse),
                    nn.ConvTranspose2d(coarse, fine, 2, stride=2),
                    normalised_block(2 * fine, fine, fine),
                ]
            )
            for fine, coarse in steps
        )
        self.tail = nn.Conv2d(widths[0], 1, 1)
        nn.init.zeros_(self.tail.weight)

    def forward(self, image: Tensor, noise: Tensor | None = None) -> Tensor:
        """Correct (batch, 1, rows, cols). The noise was fixed in training, and is unused."""
        rows, cols = image.shape[-2:]
        fine = self.head(pad_to_multiple(image)).contiguous(memory_format=torch.channels_last)
        correction = in_network_precision(lambda x: self.tail(self._from_level(0, x)), fine)
        return image + 0.1 * correction.float()[..., :rows, :cols]

    def _from_level(self, level: int, fine: Tensor) -> Tensor:
        if level == len(self.body):
            return fine
        encode, enlarge, decode = self.body[level].children()
        coarse = self._from_level(level + 1, encode(functional.max_pool2d(fine, 2)))
        return decode(torch.cat([fine, enlarge(coarse)], dim=1))
