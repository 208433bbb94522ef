"""A real PET scanner's terms: millimetres, attenuation maps, and a value for each ray."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array, as_real_array, check_number, check_shape
from recon_kit.physics.pet.geometry import Geometry
from recon_kit.physics.pet.system_matrix import projectors

ROUNDING = 1e-5  # of an array's largest value; a negative value within this is taken as 0
MIN_ATTENUATION = 1e-3  # the share of pairs that get through 70 cm of water
WATER = 0.096  # 1/cm, at 511 keV


def in_image_units(
    bins: int, shape: Any, pixel_size: float | None, bin_size: float | None, offsets_mm: Any
) -> tuple[tuple[int, int], Array, float]:
    """The image's shape, the offsets in units of its longer side, and the pixel size in mm.

    One size stands for the other, and by default the image spans the bins.
    """
    if offsets_mm is None:
        name, size = ("pixel_size", pixel_size) if bin_size is None else ("bin_size", bin_size)
        places = (np.arange(bins) - (bins - 1) / 2) * check_number(size, name, positive=True)
    elif bin_size is None:
        places = as_real_array(offsets_mm, "list of offsets_mm", ()).astype(float).ravel()
    else:
        raise ValueError("Give either bin_size or offsets_mm.")
    widest = float(np.abs(np.diff(places)).max(initial=0))
    pixel = check_number(widest if pixel_size is None else pixel_size, "pixel_size", positive=True)
    side = max(round((np.ptp(places) + widest) / pixel), 1)
    shape = check_shape((side, side) if shape is None else shape)
    return shape, places / (pixel * max(shape)), pixel


def blur_width(psf: float, psf_mm: float | None, pixel_size: float | None) -> float:
    """The blur's full width at half maximum, in pixels."""
    psf = check_number(psf, "psf")
    if psf_mm is None:
        return psf
    if psf:
        raise ValueError("Give either psf or psf_mm.")
    return check_number(psf_mm, "psf_mm") / _known(pixel_size, "psf_mm")


def ray_factors(
    trues: Tensor,
    attenuation: Any,
    normalisation: Any,
    attenuation_map: Any,
    geometry: Geometry,
    pixel_size: float | None,
) -> Tensor | None:
    """Attenuation times normalisation, if either is given. ``trues`` are the net counts."""
    factors = []
    if attenuation is not None:
        if attenuation_map is not None:
            raise ValueError("Give either attenuation or attenuation_map.")
        factors.append(_checked_attenuation(attenuation, trues))
    if normalisation is not None:
        factors.append(per_ray(normalisation, "normalisation", tuple(trues.shape)))
    if attenuation_map is not None:
        factors.append(_from_map(attenuation_map, geometry, _known(pixel_size, "attenuation_map")))
    product = torch.stack(factors).prod(0) if factors else None
    if product is not None and not product.any():
        raise ValueError("The attenuation or normalisation is 0 on every ray. Leave it out.")
    return product


def _known(pixel_size: float | None, option: str) -> float:
    if not pixel_size:
        raise ValueError(f"{option} needs pixel_size or bin_size, in mm (--pixel-size).")
    return pixel_size


def _from_map(attenuation_map: Any, geometry: Geometry, pixel_size: float) -> Tensor:
    """The share of each ray's pairs that get out, exp(−∫μ), for a map of μ in 1/cm."""
    mu = as_real_array(attenuation_map, "attenuation map")
    if mu.shape != geometry.shape:
        raise ValueError(
            f"The attenuation map has shape {mu.shape}, but the image {geometry.shape}."
            " Resample it to the image's pixels, or leave shape out."
        )
    if mu.min() < -10 or mu.max() > 100:
        raise ValueError(
            f"The attenuation map runs from {mu.min():.0f} to {mu.max():.0f}, like Hounsfield"
            f" units. Convert it to 1/cm at 511 keV: for soft tissue, {WATER}·(1 + HU/1000)."
        )
    dense = np.percentile(mu[mu > 0], 95) if (mu > 0).any() else WATER
    if dense > 8 * WATER:
        raise ValueError(
            f"The attenuation map reaches {dense:.3g}, but must be in 1/cm: water has {WATER}."
        )
    if dense < WATER / 4:
        warnings.warn(
            f"The attenuation map reaches only {dense:.3g}, where water has {WATER} per cm, so it"
            " is taken to be in 1/mm.",
            stacklevel=5,
        )
        mu = 10 * mu
    side = max(mu.shape) * pixel_size / 10  # in cm
    ((_, projector),) = projectors(geometry, 1, torch.device("cpu"))
    return torch.exp(-side * projector.forward(torch.from_numpy(mu).relu()))


def per_ray(values: Any, name: str, shape: tuple[int, ...]) -> Tensor:
    """A checked sinogram of factors or of expected counts."""
    array = as_real_array(values, name)
    if array.shape != shape:
        raise ValueError(
            f"The {name} has shape {array.shape}, but needs one value for each ray:"
            f" (bins, angles) = {shape}."
        )
    if array.min() < -ROUNDING * array.max():
        raise ValueError(f"The {name} is negative in places. Clip it at 0.")
    return torch.from_numpy(array).relu()


def _checked_attenuation(attenuation: Any, trues: Tensor) -> Tensor:
    factors = per_ray(attenuation, "attenuation", tuple(trues.shape))
    if factors.max() > 1.001:
        raise ValueError(
            f"The attenuation reaches {factors.max():.3g}, but it is the share of pairs"
            " that get out, from 0 to 1. Pass exp(−∫μ), or 1 over correction factors."
        )
    # No tissue stops every photon, so a ray with a factor of 0 cannot have true counts.
    lost = trues[factors < MIN_ATTENUATION]
    if lost.sum() > 0.01 * trues.sum().abs() + 5 * lost.abs().sum().sqrt():
        raise ValueError(
            "The attenuation is 0 on rays that have counts, but it is the share of pairs that get"
            " out, which is 1 in air. If it is an image of μ, pass it as attenuation_map."
        )
    return factors


def poisson_shift(counts: Array, precorrected: bool) -> float:
    """What to add to counts, and to their background, so that their variance is their mean.

    Subtracting randoms leaves their variance, which the negative bins show (Yavuz and Fessler).
    """
    if counts.min() >= -ROUNDING * counts.max():
        return 0.0
    if not precorrected:
        raise ValueError(
            f"The sinogram holds negative counts (down to {counts.min():g}). Pass the counts"
            " before any subtraction, and give what was subtracted as background. If you do not"
            " have those, pass precorrected=True."
        )
    return float(np.ceil(max(np.mean(counts[counts < 0] ** 2), -counts.min())))
