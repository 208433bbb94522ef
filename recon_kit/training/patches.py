"""Random training patches from weighted groups of images.

:func:`draw_patches` takes them on the CPU. :class:`ImageBank` and :class:`Draw` work on the device,
so that no step waits for it.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, fft
from torch.nn import functional

from recon_kit.arrays import Array

Pool = Sequence[tuple[float, Sequence[Array]]]  # Each group's sampling weight, and its images.
AIR = 0.05  # A patch with a lower mean is mostly air, from which little is learned.
MAX_PADDING = 0.1  # The largest share of the average patch that may be padding.
UNZOOMED = {1.0: 1.0}
ZOOMS = {1.0: 4.5, 0.85: 2.3, 0.7: 2.2, 0.55: 1.0}  # The sampling weight of each magnification.


def check_patch_size(pool: Pool, side: int) -> None:
    """Refuse a patch size at which many images would be too small, and need mirror padding."""
    filled = [
        np.mean([np.minimum(x.shape[-2:], side).prod() for x in images]) for _, images in pool
    ]
    padding = 1 - np.average(filled, weights=[weight for weight, _ in pool]) / side**2
    if padding > MAX_PADDING:
        usual = int(np.median([min(image.shape[-2:]) for _, images in pool for image in images]))
        raise ValueError(
            f"Patches of {side}² are larger than the images, whose shorter side is typically"
            f" {usual}: {padding:.0%} of a patch would be padding. Pass a smaller --patch, such as"
            f" {max(16 * (2 * usual // 48), 16)}."
        )


def draw_patches(pool: Pool, count: int, side: int, rng: np.random.Generator) -> Array:
    """``count`` square patches, each flipped and rotated at random. Leading axes are kept."""
    weights = np.array([weight for weight, _ in pool])
    groups = rng.choice(len(pool), size=count, p=weights / weights.sum())
    return np.stack([_draw_patch(pool[group][1], side, rng) for group in groups])


def _draw_patch(images: Sequence[Array], side: int, rng: np.random.Generator) -> Array:
    for _ in range(10):
        image = images[int(rng.integers(len(images)))]
        if min(image.shape[-2:]) < side:
            margins = [(0, max(side - n, 0)) for n in image.shape[-2:]]
            image = np.pad(image, [(0, 0)] * (image.ndim - 2) + margins, mode="symmetric")
        top, left = (rng.integers(n - side + 1) for n in image.shape[-2:])
        patch = image[..., top : top + side, left : left + side]
        if patch.mean() > AIR:
            break
    patch = np.rot90(patch, int(rng.integers(4)), axes=(-2, -1))
    return patch.swapaxes(-2, -1) if rng.integers(2) else patch


@dataclass(frozen=True)
class Draw:
    """Random values for each of ``count`` square images. A number has the shape (count, 1, 1)."""

    count: int
    side: int
    device: torch.device

    def uniform(self, low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand(self.count, 1, 1, device=self.device)

    def log_uniform(self, low: float, high: float) -> Tensor:
        return self.uniform(math.log(low), math.log(high)).exp()

    def normal(self, deviation: float) -> Tensor:
        return deviation * torch.randn(self.count, 1, 1, device=self.device)

    def chance(self, share: float) -> Tensor:
        return self.uniform(0, 1) < share

    def places(self) -> tuple[Tensor, Tensor]:
        """Each pixel's position down and across, from −0.5 to 0.5."""
        across = (torch.arange(self.side, device=self.device) + 0.5) / self.side - 0.5
        return across[:, None], across[None]

    def field(self, narrowest: float, widest: float) -> Tensor:
        """Smooth complex noise with unit variance in each part. Its widths are in pixels."""
        squares = fft.fftfreq(self.side, device=self.device) ** 2
        width = self.log_uniform(narrowest, widest)
        window = torch.exp(-2 * (torch.pi * width) ** 2 * (squares[:, None] + squares))
        white = torch.randn(window.shape, device=self.device, dtype=torch.complex64)
        scale = (2 / window.square().mean((1, 2), keepdim=True)).sqrt()
        return fft.ifft2(white * window * scale, norm="ortho")


class Patches(NamedTuple):
    """An image with fewer kinds or slices than the others repeats its last one."""

    values: Tensor  # (count, kinds, slices, side, side)
    kinds: Tensor  # How many each image really has, as (count, 1, 1).
    slices: Tensor


class ImageBank:
    """All images of a pool, at each of the ``zooms``, in one flat tensor on the device.

    An image is (rows, cols) or (kinds, slices, rows, cols). The two kinds of a complex image are
    its real and imaginary parts.
    """

    def __init__(
        self, pool: Pool, device: torch.device, zooms: Mapping[float, float] = UNZOOMED
    ) -> None:
        copies, weights = [], []
        for share, images in pool:
            for image in images:
                planes = _as_planes(image).to(device)
                for zoom, weight in zooms.items():
                    copies.append(_zoomed(planes, zoom).half())
                    weights.append(weight * share / len(images))
        self.device = device
        self.values = torch.cat([each.flatten() for each in copies])
        self.shapes = torch.tensor([each.shape for each in copies], device=device)
        self.kinds, self.slices = (max(each.shape[axis] for each in copies) for axis in (0, 1))
        sizes = self.shapes.prod(1)
        self.starts = sizes.cumsum(0) - sizes
        self.ends = torch.tensor(np.cumsum(weights)[:-1] / sum(weights)).float().to(device)

    def patches(self, count: int, side: int) -> Patches:
        """Random patches, flipped and rotated. One that is mostly air gets a second try."""
        first, second = self._any_patches(count, side), self._any_patches(count, side)
        is_air = first.values[:, 0, 0].abs().mean((1, 2), keepdim=True) < AIR
        return Patches(
            torch.where(is_air[..., None, None], second.values, first.values),
            torch.where(is_air, second.kinds, first.kinds),
            torch.where(is_air, second.slices, first.slices),
        )

    def _any_patches(self, count: int, side: int) -> Patches:
        draw = Draw(count, side, self.device)
        chosen = torch.searchsorted(self.ends, draw.uniform(0, 1))
        kinds, slices, rows, cols = self.shapes[chosen].unbind(-1)

        def along(length: Tensor) -> Tensor:
            """A run of positions in either direction. A short image is mirrored at its ends."""
            steps = torch.arange(side, device=self.device)
            steps = torch.where(draw.chance(0.5), steps, side - 1 - steps)
            places = (steps + (draw.uniform(0, 1) * (length - side + 1)).long()) % (2 * length)
            return torch.minimum(places, 2 * length - 1 - places)

        pixels = along(rows).mT * cols + along(cols)
        pixels = torch.where(draw.chance(0.5), pixels, pixels.mT)
        kind = torch.arange(self.kinds, device=self.device)[:, None].minimum(kinds - 1)
        planes = kind * slices + torch.arange(self.slices, device=self.device).minimum(slices - 1)
        starts = self.starts[chosen] + planes * rows * cols
        values = self.values[starts[..., None, None] + pixels[:, None, None]]
        return Patches(values.float(), kinds, slices)


def _as_planes(image: Array) -> Tensor:
    if np.iscomplexobj(image):
        image = np.stack([image.real, image.imag])[:, None]
    return torch.from_numpy(np.array(image, np.float32, order="C", ndmin=4))


def _zoomed(planes: Tensor, zoom: float) -> Tensor:
    if zoom == 1:
        return planes
    size = [max(round(zoom * side), 1) for side in planes.shape[-2:]]
    zoomed = functional.interpolate(planes, size, mode="bicubic", antialias=True)
    return zoomed.clamp(planes.min(), planes.max())
