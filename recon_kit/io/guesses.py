"""What an array's values say of it, when its file does not."""

import numpy as np
from scipy import fft, ndimage

from recon_kit.arrays import Array
from recon_kit.physics.mri.centring import SMALLEST
from recon_kit.physics.mri.coils import MAX_COILS

ROUGHEST = 0.12  # of a sinogram. Simulated ones stay below this, and slices of anatomy above 0.15.


def looks_like_kspace(data: Array) -> bool:
    """Whether the energy of (slices, coils, rows, cols) is in fewer places than its transform's."""
    coils = data[np.abs(data).max((1, 2, 3)).argmax()]
    if min(coils.shape[1:]) < SMALLEST or not coils.any() or looks_like_spokes(coils):
        return True
    coils = coils / np.abs(coils).max()

    def places(values: Array) -> float:
        energy = np.square(np.abs(values)).sum(0, dtype=float)
        return energy.sum() ** 2 / np.square(energy).sum()

    return places(coils) <= 2 * places(fft.fft2(coils))


def looks_encoded(planes: Array, strict: bool = False) -> bool:
    """Whether the first axis is one of k-space: its energy falls steeply from the centre.

    Coils can differ as much, so ``strict`` also asks that the centre's neighbours stand out.
    """
    count = len(planes)
    if count < (8 if strict else 4):
        return False
    energy = np.array([np.square(np.abs(plane), dtype=float).sum() for plane in planes])
    peak, typical = int(energy.argmax()), np.median(energy)
    beside = min(energy[peak - 1], energy[(peak + 1) % count])
    is_central = peak == 0 or abs(peak - count // 2) <= (1 if strict else count // 4)
    return bool(
        is_central and energy[peak] > 10 * typical and beside > (0.5 + 2 * strict) * typical
    )


def sampled_alike(planes: Array) -> bool:
    """Whether the planes that hold anything hold it in the same places, as coils do."""
    counts = [count for count in map(np.count_nonzero, planes) if count]
    return not counts or bool(np.mean(counts) > 0.8 * np.count_nonzero(planes.any(0)))


def looks_like_spokes(coils: Array) -> bool:
    """Whether every row, or every column, goes through the peak of k-space, as on no grid."""
    magnitude = np.abs(coils).max(0)
    return min(magnitude.shape) >= 4 and any(
        lines.max(1).min() > max(0.5 * lines.max(), 10 * np.median(lines))
        for lines in (magnitude, magnitude.T)
    )


def likely_axes(array: Array) -> list[str]:
    """A name for each axis that is longer than 1, for a message to suggest."""
    array = array.squeeze()
    *others, first, second = np.argsort(array.shape, kind="stable")
    names = dict(zip(sorted((first, second)), ("rows", "cols"), strict=True))
    is_signed = array.dtype.kind == "c" or (array.dtype.kind in "if" and array.min() < 0)
    for axis in sorted(others, reverse=True):
        planes = np.moveaxis(array, axis, 0)
        is_complex = array.dtype.kind == "c" or "parts" in names.values()
        fits = {
            "parts": is_signed and not is_complex and len(planes) == 2,
            "partitions": is_signed and looks_encoded(planes, strict=True),
            "coils": is_complex and len(planes) <= MAX_COILS and sampled_alike(planes),
        }
        free = (name for name, is_fit in fits.items() if is_fit and name not in names.values())
        names[axis] = next(free, "slices")
    return [names[axis] for axis in sorted(names)]


def unevenness(plane: Array) -> list[float]:
    """How much the sums of the columns vary, and of the rows. Every angle sees all activity."""
    sums = [np.abs(plane.sum(axis, dtype=float)) for axis in (0, 1)]
    return [float(each.std() / max(each.mean(), 1e-300)) for each in sums]


def looks_like_sinogram(plane: Array) -> bool:
    """Whether (bins, angles) has a body in every column, whose outline changes only slowly.

    Unlike even sums, that survives attenuation, scatter, gaps and any range of angles.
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
