"""The orthonormal Haar transform as network layers."""

import torch
from torch import Tensor, nn


def _butterfly(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> list[Tensor]:
    """Multiply by twice the 4×4 Haar matrix. The Haar matrix is its own inverse."""
    top_sum, top_step, bottom_sum, bottom_step = a + b, a - b, c + d, c - d
    return [
        top_sum + bottom_sum,
        top_step + bottom_step,
        top_sum - bottom_sum,
        top_step - bottom_step,
    ]


# Both transforms work with channels last, the layout in which CPU convolutions are fastest.
class DWT(nn.Module):
    """(batch, C, H, W) → (batch, 4C, H/2, W/2): the bands cA, cV, cH, cD of PyWavelets."""

    def forward(self, x: Tensor) -> Tensor:
        x = x.permute(0, 2, 3, 1)
        bands = _butterfly(x[:, ::2, ::2], x[:, ::2, 1::2], x[:, 1::2, ::2], x[:, 1::2, 1::2])
        return torch.cat(bands, dim=3).mul_(0.5).permute(0, 3, 1, 2)


class IWT(nn.Module):
    """The exact inverse of :class:`DWT`."""

    def forward(self, bands: Tensor) -> Tensor:
        batch, channels, rows, cols = bands.shape
        x = bands.new_empty(batch, 2 * rows, 2 * cols, channels // 4)
        x[:, ::2, ::2], x[:, ::2, 1::2], x[:, 1::2, ::2], x[:, 1::2, 1::2] = _butterfly(
            *bands.permute(0, 2, 3, 1).chunk(4, dim=3)
        )
        return x.mul_(0.5).permute(0, 3, 1, 2)
