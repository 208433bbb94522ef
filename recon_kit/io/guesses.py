"""Guesses at what an array is, from its values, for files that do not say."""

from collections.abc import Iterable

import numpy as np
from scipy import fft, ndimage

from recon_kit.arrays import Array
from recon_kit.physics.mri.centring import SMALLEST
from recon_kit.physics.mri.coils import MAX_COILS

ROUGHEST = 0.12  # Simulated sinograms stay below this roughness, and anatomy above 0.15.


def looks_like_kspace(coils: Array) -> bool:
    """Whether the energy of (coils, rows, cols) is more concentrated than that of its transform."""
    if min(coils.shape[1:]) < SMALLEST or not coils.any() or looks_like_spokes(coils):
        return True
    coils = coils / np.abs(coils).max()

    def places(values: Array) -> float:
        energy = np.square(np.abs(values)).sum(0, dtype=float)
        return energy.sum() ** 2 / np.square(energy).sum()

    return places(coils) <= 2 * places(fft.fft2(coils))


def looks_encoded(planes: Iterable[Array], strict: bool = False) -> bool:
    """Whether the planes lie along an axis of k-space, so that energy falls from the centre.

    The energy of coils can differ as much, so ``strict`` asks for more.
    """
    energy = np.array([np.square(np.abs(plane), dtype=float).sum() for plane in planes])
    count, peak, typical = len(energy), int(energy.argmax()), np.median(energy)
    beside = min(energy[peak - 1], energy[(peak + 1) % count])
    is_central = peak == 0 or abs(peak - count // 2) <= (1 if strict else count // 4)
    # Slices between slices of air also peak in the middle, but their energy falls in one step.
    falls = (2.5 * typical if strict else 1.2 * energy.min()) < beside < 0.7 * energy[peak]
    return bool(
        count >= (8 if strict else 4) and is_central and falls and energy[peak] > 10 * typical
    )


def sampled_alike(planes: Array) -> bool:
    """Whether all planes that are not empty were sampled in the same places, as coils are."""
    counts = [count for count in map(np.count_nonzero, planes) if count]
    return not counts or bool(np.mean(counts) > 0.8 * np.count_nonzero(planes.any(0)))


def looks_like_spokes(coils: Array) -> bool:
    """Whether nearly every row, or column, has a high peak. On a grid, only the central ones do."""
    magnitude = np.abs(coils).max(0)
    return min(magnitude.shape) >= 4 and any(
        np.percentile(peaks, 10) > max(0.25 * np.percentile(peaks, 99), 8 * np.median(magnitude))
        for peaks in (magnitude.max(0), magnitude.max(1))
    )


def likely_axes(array: Array) -> list[str]:
    """A name for each axis that is longer than 1, for a message to suggest."""
    array = array.squeeze()
    *others, first, second = np.argsort(array.shape, kind="stable")
    names = dict(zip(sorted((first, second)), ("rows", "cols"), strict=True))
    is_signed = array.dtype.kind == "c" or (array.dtype.kind in "if" and array.min() < 0)
    # MATLAB's order is (rows, cols, coils, slices, frames), and NumPy's is the reverse.
    for axis in sorted(others, key=lambda axis: abs(axis - (first + second) / 2)):
        planes = np.moveaxis(array, axis, 0)
        is_complex = array.dtype.kind == "c" or "parts" in names.values()
        fits = {
            "parts": is_signed and not is_complex and len(planes) == 2,
            "partitions": is_signed and looks_encoded(planes, strict=True),
            "coils": is_complex and len(planes) <= MAX_COILS and sampled_alike(planes),
            "slices": True,
        }
        free = (name for name, is_fit in fits.items() if is_fit and name not in names.values())
        names[axis] = next(free, "frames")
    return [names[axis] for axis in sorted(names)]


def unevenness(plane: Array) -> list[float]:
    """How much the sums of the columns vary, and of the rows. All angles have the same sum."""
    sums = [np.abs(plane.sum(axis, dtype=float)) for axis in (0, 1)]
    return [float(each.std() / max(each.mean(), 1e-300)) for each in sums]


def looks_like_sinogram(plane: Array) -> bool:
    """Whether (bins, angles) has a body in every column, whose outline changes only slowly.

    Unlike the test for equal sums, this holds with attenuation, scatter, gaps and any angles.
    """
    if min(plane.shape) < SMALLEST:
        return False
    smooth = ndimage.gaussian_filter(plane.astype(float), np.array(plane.shape) / (50, 80))
    height = smooth.max(0) - np.minimum(smooth[0], smooth[-1])
    ends = np.median(np.maximum(smooth[0], smooth[-1]) - smooth.min(0))
    runs_across = height.min() > 0.1 * height.max() and ends < 0.5 * np.median(height)
    return bool(runs_across and roughness(plane) < ROUGHEST)


def roughness(plane: Array) -> float:
    """How fast the columns' coarse profiles change from one to the next, beyond their noise."""
    power = fft.dctn(plane.astype(float), norm="ortho") ** 2
    power[0, 0] = 0
    fast, faster = power[:3, 6:20], power[:3, 20:]
    noise = np.median(faster) / 0.45 if faster.size else 0  # 0.45 is the median of χ²
    return float(np.sqrt(max(fast.sum() - fast.size * noise, 0) / (power[:20, :20].sum() or 1)))
