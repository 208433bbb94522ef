"""K-space whose peak, or whose image, lies in the corners."""

import math
import warnings

import numpy as np
import torch
from torch import fft

from recon_kit.arrays import Array, ArrayInput, as_array
from recon_kit.physics.fourier import PLANE, inverse_fourier

SMALLEST = 16  # a side; below this, an image has no shape to go by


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
    if is_split(coils):
        warnings.warn(
            "The image seems split over its four corners, as after fftshift(fft2(image)). Use"
            " fftshift(fft2(ifftshift(image))). For a file, pass centre=True"
            " (--centre).",
            stacklevel=3,
        )


def centre_kspace(kspace: ArrayInput) -> Array:
    """Convert the output of a plain ``fft2`` (DC in the corner, unnormalised) to our convention.

    Its mask needs only ``numpy.fft.fftshift``.
    """
    plain = as_array(kspace, "k-space", (2, 3))
    shifted = np.fft.fftshift(plain, PLANE) / math.sqrt(math.prod(plain.shape[-2:]))
    return origin_to_centre(shifted)


def origin_to_centre(kspace: Array) -> Array:
    down, across = (
        fft.fftshift(fft.fftfreq(side, dtype=torch.float64)).numpy() * (side // 2)
        for side in kspace.shape[-2:]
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


def is_split(coils: Array, margin: float = 3) -> bool:
    """Whether the image is ``margin`` times as bright around its corners as around its middle."""
    if min(coils.shape[-2:]) < SMALLEST:
        return False
    image = sum(inverse_fourier(torch.tensor(coil)).abs().numpy() for coil in coils)
    middle = tuple(slice(3 * side // 8, 5 * side // 8) for side in coils.shape[-2:])
    return bool(np.fft.fftshift(image)[middle].mean() > margin * np.asarray(image)[middle].mean())
