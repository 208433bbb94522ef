"""Detect and correct k-space that is not centred, or whose image is not."""

import math
import warnings

import numpy as np
import torch
from torch import fft

from recon_kit.arrays import Array, ArrayInput, as_array
from recon_kit.physics.fourier import PLANE, inverse_fourier

SMALLEST = 16  # pixels along each side; a smaller image is too coarse to tell where the body is


def check_centred(coils: Array) -> None:
    """Refuse (coils, rows, cols) k-space with DC in a corner, and warn of an image there."""
    peak, axes = off_centre(coils)
    if axes:
        raise ValueError(
            f"The k-space peaks at {peak}, in a corner or at an edge, so it is not centred. Apply"
            f" numpy.fft.fftshift(..., axes={axes}) to it and to its mask; or, if it came from a"
            " plain fft2, use recon_kit.physics.mri.centre_kspace. For a file, pass centre=True"
            " (--centre)."
        )
    if axes := split_axes(coils):
        how = "over its four corners" if len(axes) > 1 else "in two"
        warnings.warn(
            f"The image seems split {how}, as when it is shifted by half its size. K-space must be"
            " fftshift(fft2(ifftshift(image))). For a file, pass centre=True (--centre).",
            stacklevel=3,
        )


def centre_kspace(kspace: ArrayInput) -> Array:
    """Convert the output of a plain ``fft2`` (DC in the corner, unnormalised) to our convention.

    Its mask needs only ``numpy.fft.fftshift``.
    """
    plain = as_array(kspace, "k-space", (2, 3))
    shifted = np.fft.fftshift(plain, PLANE) / math.sqrt(math.prod(plain.shape[-2:]))
    return origin_to_centre(shifted)


def origin_to_centre(kspace: Array, axes: tuple[int, ...] = PLANE) -> Array:
    """The k-space of the image shifted by half its size along ``axes``."""
    down, across = (
        fft.fftshift(fft.fftfreq(side, dtype=torch.float64)).numpy() * (side // 2) * (axis in axes)
        for axis, side in zip(PLANE, kspace.shape[-2:], strict=True)
    )
    return kspace * np.exp(2j * np.pi * (down[:, None] + across)).astype(np.complex64)


def off_centre(coils: Array) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The peak, and the axes along which it lies at an edge."""
    magnitude = np.abs(coils).max(0)
    peak = tuple(map(int, np.unravel_index(magnitude.argmax(), magnitude.shape)))
    reach = [max(side // 8, 1) for side in magnitude.shape]
    sides = list(zip(peak, magnitude.shape, reach, strict=True))
    middle = magnitude[tuple(slice(max(n // 2 - r, 0), n // 2 + r + 1) for _, n, r in sides)]
    axes = [axis - 2 for axis, (at, n, r) in enumerate(sides) if min(at, n - at) <= r < n // 2]
    axes = [axis for axis in axes if _wraps_round(magnitude.max(-3 - axis), peak[axis])]
    return peak, tuple(axes) if magnitude.max() > 4 * middle.max() else ()


def _wraps_round(profile: Array, at: int) -> bool:
    """Whether the signal near one edge goes on at the other. In a partial scan it just ends."""
    if at > len(profile) // 2:
        profile, at = profile[::-1], len(profile) - 1 - at
    return bool(at < 4 or profile[-3:].max() > profile[2 * at + 1 : 2 * at + 4].max() / 2)


def split_axes(coils: Array, is_expected: bool = False) -> tuple[int, ...]:
    """The axes along which the image's middle looks much more like a border than its ends do.

    If a split ``is_expected``, less evidence is enough, and an unclear axis follows the other.
    """
    if min(coils.shape[-2:]) < SMALLEST or not coils.any():
        return ()
    image = np.sum([inverse_fourier(torch.tensor(coil)).abs().numpy() for coil in coils], 0, float)
    ratios = [_like_a_border(np.fft.ifftshift(x, 0)) / _like_a_border(x) for x in (image, image.T)]
    if is_expected and not all(max(ratio, 1 / ratio) > 2 for ratio in ratios):
        return PLANE if math.prod(ratios) > 1 else ()
    is_cut = [x[[0, -1]].mean() > 0.5 * image.mean() for x in (image, image.T)]
    limits = [1 if is_expected else 3 if each else math.inf for each in is_cut]
    return tuple(axis for axis in PLANE if ratios[axis] > limits[axis])


def _like_a_border(image: Array) -> float:
    """High if the first and last rows are dark, or if the body does not continue across them."""
    reach = max(len(image) // 32, 2)
    band = np.roll(image, reach, 0)[: 2 * reach] + 0.01 * image.mean()
    jump = np.abs(np.diff(band[reach - 2 : reach + 2], axis=0)).mean(1).max() / band.mean()
    return float((jump + 0.05) / band.mean())
