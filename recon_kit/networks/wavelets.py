"""The orthonormal Haar transform as network layers."""

from typing import Any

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
def _analyse(x: Tensor) -> Tensor:
    x = x.permute(0, 2, 3, 1)
    bands = _butterfly(x[:, ::2, ::2], x[:, ::2, 1::2], x[:, 1::2, ::2], x[:, 1::2, 1::2])
    return torch.cat(bands, dim=3).mul_(0.5).permute(0, 3, 1, 2)


def _synthesise(bands: Tensor) -> Tensor:
    batch, channels, rows, cols = bands.shape
    x = bands.new_empty(batch, 2 * rows, 2 * cols, channels // 4)
    x[:, ::2, ::2], x[:, ::2, 1::2], x[:, 1::2, ::2], x[:, 1::2, 1::2] = _butterfly(
        *bands.permute(0, 2, 3, 1).chunk(4, dim=3)
    )
    return x.mul_(0.5).permute(0, 3, 1, 2)


class _Haar(torch.autograd.Function):
    """An orthonormal map's backward pass is its inverse, which is faster than autograd's."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, inverse: bool) -> Tensor:
        ctx.inverse = inverse
        return _synthesise(x) if inverse else _analyse(x)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _Haar.apply(gradients[0], not ctx.inverse), None


class DWT(nn.Module):
    """(batch, C, H, W) → (batch, 4C, H/2, W/2): the bands cA, cV, cH, cD of PyWavelets."""

    def forward(self, x: Tensor) -> Tensor:
        return _Haar.apply(x, False)


class IWT(nn.Module):
    """The exact inverse of :class:`DWT`."""

    def forward(self, bands: Tensor) -> Tensor:
        return _Haar.apply(bands, True)
