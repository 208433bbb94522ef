"""Priors for a series (frames, rows, cols). Each is a denoiser that takes all frames at once."""

from itertools import count

import torch
from torch import Tensor
from torch.nn import functional

from recon_kit.arrays import Denoiser

FLIPS = ((), (-1,), (-2, -1), (-2,))
BLOCK = 8  # the side of the blocks in which a series has a low rank


def local_low_rank(series: Tensor, level: Tensor, shift: tuple[int, int]) -> Tensor:
    """Shrink each block's principal components in time by Wiener's factor.

    ``level`` is the noise in each part of a pixel, and ``shift`` moves the grid of blocks.
    """
    frames, rows, cols = series.shape
    top, left = (each % BLOCK for each in shift)
    padded = functional.pad(series, (left, -(cols + left) % BLOCK, top, -(rows + top) % BLOCK))
    tiles = padded.unflatten(2, (-1, BLOCK)).unflatten(1, (-1, BLOCK)).permute(1, 3, 0, 2, 4)
    blocks = tiles.flatten(3)
    power, basis = _components(blocks)
    # This is the largest eigenvalue that noise alone would give.
    noise = (1 + series.is_complex()) * (level.mean() * (BLOCK + frames**0.5)) ** 2
    gain = (1 - noise / power.clamp_min(1e-12)).relu()
    tiles = ((basis * gain[..., None, :]) @ (basis.mH @ blocks)).reshape(tiles.shape)
    shrunk = tiles.permute(2, 0, 3, 1, 4).reshape(padded.shape)
    return shrunk[:, top : top + rows, left : left + cols]


def _components(frames: Tensor) -> tuple[Tensor, Tensor]:
    """The power and the time course of each principal component of (..., frames, pixels)."""
    power, basis = torch.linalg.eigh((frames @ frames.mH).cpu())  # Apple's GPU lacks this.
    return power.to(frames.device), basis.to(frames.device)


def in_three_views(denoiser: Denoiser, low_rank: float, flips: bool = True) -> Denoiser:
    """A light low-rank step, and then the 2-D ``denoiser`` on one view of the series.

    The views are, in turn, the principal components in time, the y-t planes and the x-t planes.
    """
    calls = count()

    def apply(series: Tensor, level: Tensor) -> Tensor:
        k = next(calls)
        series = local_low_rank(series, low_rank * level, (3 * k, 5 * k))
        order = ((0, 1, 2), (2, 1, 0), (1, 0, 2))[k % 3]
        axes = FLIPS[k // 3 % len(FLIPS)] if flips else ()
        planes = series.permute(order).flip(axes).contiguous()
        denoise = denoiser if k % 3 else on_components(denoiser)
        return denoise(planes, level.mean().expand(len(planes), 1, 1)).flip(axes).permute(order)

    return apply


def on_components(denoiser: Denoiser) -> Denoiser:
    """The 2-D ``denoiser`` on the principal components in time of a series.

    The first component is a weighted sum of the frames, with the detail that all counts show. The
    later ones hold little but noise. Each frame is first scaled so that all have the same noise.
    """

    def apply(series: Tensor, level: Tensor) -> Tensor:
        scale = level.min() / level
        frames = (series * scale).flatten(1)
        _, basis = _components(frames)
        # A component's sign is arbitrary, and denoisers have mostly seen positive images.
        basis = basis * torch.where((basis.mH @ frames.sum(1)).real < 0, -1, 1)
        components = denoiser((basis.mH @ frames).view_as(series), level * scale)
        return (basis @ components.flatten(1)).view_as(series) / scale

    return apply


def tv_in_time(time_weight: float, steps: int = 5) -> Denoiser:
    """The proximal map of level·(‖∇u‖ + time_weight·|∂u/∂t|), by projected gradients on its dual.

    Each call continues from the last call's dual variable, so that a few ``steps`` are enough.
    """
    dual = torch.zeros(())

    def differences(series: Tensor) -> Tensor:
        ends = (series.narrow(axis, -1, 1) for axis in range(3))
        return torch.stack([series.diff(dim=axis, append=end) for axis, end in enumerate(ends)])

    def divergence(field: Tensor) -> Tensor:
        return torch.stack([each - each.roll(1, axis) for axis, each in enumerate(field)]).sum(0)

    def apply(series: Tensor, level: Tensor) -> Tensor:
        nonlocal dual
        dual = dual.to(series).expand(3, *series.shape)
        for _ in range(steps):
            moved = dual + differences(series + divergence(dual)) / 8
            in_time, in_space = moved[0].abs(), moved[1].abs().hypot(moved[2].abs())
            room = torch.stack([time_weight / (in_time + 1e-20), *[1 / (in_space + 1e-20)] * 2])
            dual = moved * (level * room).clamp_max(1)
        return series + divergence(dual)

    return apply
