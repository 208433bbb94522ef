"""A real PET scanner's terms: millimetres, attenuation maps, and a value for each ray."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array, as_real_array, check_number, check_shape
from recon_kit.physics.pet.projector import Projector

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
        given = ("pixel_size", pixel_size) if bin_size is None else ("bin_size", bin_size)
        places = (np.arange(bins) - (bins - 1) / 2) * check_number(
            given[1], given[0], positive=True
        )
    elif bin_size is None:
        places = as_real_array(offsets_mm, "list of offsets_mm", ()).astype(float).ravel()
    else:
        raise ValueError("Give either bin_size or offsets_mm.")
    widest = float(np.abs(np.diff(places)).max(initial=0))
    pixel = check_number(widest if pixel_size is None else pixel_size, "pixel_size", positive=True)
    side = max(round((np.ptp(places) + widest) / pixel), 1)
    shape = check_shape((side, side) if shape is None else shape)
    return shape, places / (pixel * max(shape)), pixel


def attenuation_factors(attenuation_map: Any, projector: Projector, pixel_size: float) -> Tensor:
    """The share of each ray's pairs that get out, exp(−∫μ), for a map of μ in 1/cm."""
    mu = as_real_array(attenuation_map, "attenuation map")
    if mu.shape != projector.shape:
        raise ValueError(
            f"The attenuation map has shape {mu.shape}, but the image {projector.shape}."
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
            stacklevel=4,
        )
        mu = 10 * mu
    side = max(mu.shape) * pixel_size / 10  # in cm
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
    if name == "attenuation" and array.max() > 1.001:
        raise ValueError(
            f"The attenuation reaches {array.max():.3g}, but it is the share of pairs"
            " that get out, from 0 to 1. Pass exp(−∫μ), or 1 over correction factors."
        )
    return torch.from_numpy(array).relu()


def check_attenuation(factors: Tensor, trues: Tensor) -> None:
    """No tissue stops every photon, so a ray with a factor of 0 cannot have true counts."""
    lost = trues[factors < MIN_ATTENUATION]
    if lost.sum() > 0.01 * trues.sum().abs() + 5 * lost.abs().sum().sqrt():
        raise ValueError(
            "The attenuation is 0 on rays that have counts, but it is the share of pairs that get"
            " out, which is 1 in air. If it is an image of μ, pass it as attenuation_map."
        )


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
