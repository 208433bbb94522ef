"""The rays of a PET scan, and the checks on a user's."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, check_count, check_shape

MAX_PET_SIDE = 640
MAX_RAY_STEPS = 300_000_000  # bins × angles × side, which sets the projector's memory
MAX_COUNTS = 1e9  # what a sinogram without noise is taken to hold


@dataclass(frozen=True)
class Geometry:
    """An image's shape, and its rays: every pair of an angle and a signed distance from centre."""

    shape: tuple[int, int]
    angles: tuple[float, ...]
    offsets: tuple[float, ...]
    on_pixel: bool = False  # the centre is that of pixel (rows // 2, cols // 2), as in scikit-image

    @property
    def grid(self) -> tuple[int, int]:
        """The shape, with a last row or column more if that puts the centre in the middle."""
        return self.shape[0] | self.on_pixel, self.shape[1] | self.on_pixel

    @property
    def spacing(self) -> float:
        """The mean distance between neighbouring bins, in pixels."""
        return abs(self.offsets[-1] - self.offsets[0]) / (len(self.offsets) - 1) * max(self.shape)

    @property
    def rays_per_pixel(self) -> float:
        return len(self.angles) / self.spacing

    def folded_angles(self) -> Array:
        """The angles, mirrored into the first quadrant."""
        return np.arctan2(np.abs(np.sin(self.angles)), np.abs(np.cos(self.angles)))

    def field_of_view(self, device: torch.device | None = None) -> Tensor:
        """The pixels near enough to the centre for every angle to see them."""
        sides = zip(self.shape, self.grid, strict=True)
        down, across = (torch.arange(n, device=device) - (whole - 1) / 2 for n, whole in sides)
        reach = max(map(abs, self.offsets)) * max(self.shape) + self.spacing / 2
        return torch.hypot(down[:, None], across) <= reach

    def split(self, count: int) -> list[tuple[list[int], "Geometry"]]:
        """Interleaved subsets of the angles, as (their columns, their geometry)."""
        # Mirrored angles share stored rays, so they stay in one subset.
        rank = np.unique(self.folded_angles().round(9), return_inverse=True)[1]
        count = min(count, rank.max() + 1)
        # Golden-ratio order keeps successive subsets far apart.
        order = np.argsort(np.argsort(np.arange(count) * 0.618 % 1))
        subsets = [np.flatnonzero(rank % count == number).tolist() for number in order]
        return [
            (columns, replace(self, angles=tuple(self.angles[c] for c in columns)))
            for columns in subsets
        ]


def make_geometry(
    sinogram_shape: tuple[int, ...], shape: Any, angles: Any, offsets: Any, on_pixel: bool
) -> Geometry:
    """A checked geometry for (bins, angles). By default the rays are spread as in Wu et al."""
    bins, views = sinogram_shape
    shape = check_shape((bins, bins) if shape is None else shape, "PET image", MAX_PET_SIDE)
    angles = _positions(views if angles is None else angles, "angles", np.pi / 2)
    offsets = _positions(bins if offsets is None else offsets, "offsets", 0.49)
    check_rays(len(offsets), len(angles), max(shape))
    if np.abs(angles).max() > 2 * np.pi + 1e-6:
        raise ValueError("The angles exceed 2π. Give radians, for example with numpy.deg2rad.")
    gaps = np.diff(offsets)
    if len(gaps) == 0 or not ((gaps > 0).all() or (gaps < 0).all()):
        raise ValueError("The offsets must be at least two, distinct and in order.")
    if np.abs(offsets).min() >= 0.5 or abs(gaps[0]) >= 1:
        raise ValueError("The offsets miss the image. Give them in units of its longer side.")
    if (len(offsets), len(angles)) != sinogram_shape:
        raise ValueError(
            f"The sinogram has shape {sinogram_shape}, but the offsets and angles make (bins,"
            f" angles) = {len(offsets), len(angles)}. Transpose it, or correct the geometry."
        )
    return Geometry(shape, tuple(angles.tolist()), tuple(offsets.tolist()), bool(on_pixel))


def check_rays(bins: int, angles: int, side: int) -> None:
    """Refuse a geometry that is too large, before any memory is asked for."""
    if bins * angles * side > MAX_RAY_STEPS:
        raise ValueError(
            f"{bins} bins × {angles} angles × a side of {side} is over the limit of"
            f" {MAX_RAY_STEPS:.0e}. Rebin the sinogram, or choose a smaller shape."
        )


def _positions(given: int | ArrayInput, name: str, end: float) -> Array:
    if np.ndim(given) == 0:
        return np.linspace(-end, end, check_count(given, f"The number of {name}"))
    positions = np.asarray(given, dtype=np.float64)
    if positions.ndim != 1 or not positions.size or not np.isfinite(positions).all():
        raise ValueError(f"The {name} must be a 1-D list of numbers, without NaN or infinity.")
    return positions


def has_crowded_angles(geometry: Geometry) -> bool:
    """Whether some directions have far more than their share of the angles."""
    sectors = min(max(len(geometry.angles) // 8, 1), 12)
    counts, _ = np.histogram(np.array(geometry.angles) % np.pi, sectors, (0, np.pi))
    return bool(counts.max() > 1.5 * counts.mean())


def counts_per_unit(sinogram: Array) -> float:
    """1 for whole numbers. Else the factor that makes the noise that of Poisson counts."""
    if min(sinogram.shape) < 3 or np.array_equal(sinogram, sinogram.round()):
        return 1.0
    values = sinogram.astype(np.float64)
    noise = np.diff(np.diff(values, 2, axis=0), 2, axis=1) / 6
    level = ndimage.uniform_filter(values, 5)[1:-1, 1:-1]
    bright = level > 0.2 * level.max()
    spread = np.median(np.abs(noise[bright]) / np.sqrt(level[bright])) / 0.6745
    return float(1 / max(spread**2, values.sum() / MAX_COUNTS))
