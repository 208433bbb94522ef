"""PET geometries: checking a user's, and reading scikit-image's."""

from typing import Any

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array, ArrayInput, check_count, check_shape
from recon_kit.physics.pet.projector import Geometry

MAX_PET_SIDE = 640
MAX_RAY_STEPS = 300_000_000  # bins × angles × side, which sets the projector's memory
MOST_COUNTS = 1e9  # what a sinogram without noise is taken to hold


def make_geometry(shape: Any, angles: int | ArrayInput, offsets: int | ArrayInput) -> Geometry:
    """A checked geometry. A number of angles or offsets is spread as in Wu et al."""
    shape = check_shape(shape, "PET image", MAX_PET_SIDE)
    angles, offsets = _positions(angles, "angles", np.pi / 2), _positions(offsets, "offsets", 0.49)
    check_rays(len(offsets), len(angles), max(shape))
    if np.abs(angles).max() > 2 * np.pi + 1e-6:
        raise ValueError("The angles exceed 2π. Give radians, for example with numpy.deg2rad.")
    gaps = np.diff(offsets)
    if len(gaps) == 0 or not ((gaps > 0).all() or (gaps < 0).all()):
        raise ValueError("The offsets must be at least two, distinct and in order.")
    if np.abs(offsets).min() >= 0.5 or abs(gaps[0]) >= 1:
        raise ValueError("The offsets miss the image. Give them in units of its longer side.")
    return Geometry(shape, tuple(angles.tolist()), tuple(offsets.tolist()))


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
    return float(1 / max(spread**2, values.sum() / MOST_COUNTS))
