"""Image quality, as the papers compute it, and in a form that suits any units and any phase.

Each of the papers' metrics takes ``(image, reference, peak)``, and follows Wu et al. 2024. The
image is scored as its real part, clipped to [0, peak]; against a complex reference, magnitudes are
compared. The peak is 1 unless it is given or the reference is plainly on another scale. A stack of
slices has one peak and one score; its SSIM is the mean over its slices.
"""

import math

import numpy as np
import torch
from scipy import ndimage

from recon_kit.arrays import Array, ArrayInput, as_array, check_number

MIN_UNIT_PEAK, MAX_UNIT_PEAK = 0.1, 1.5  # An image that peaks between these is on the scale 0 to 1.


def psnr(image: ArrayInput, reference: ArrayInput, peak: float | None = None) -> float:
    """The peak signal-to-noise ratio, in decibels.

    >>> round(psnr(np.full((4, 4), 0.6), np.full((4, 4), 0.5)), 3)
    20.0
    """
    return _psnr(*_pair(image, reference, peak))


def ssim(image: ArrayInput, reference: ArrayInput, peak: float | None = None) -> float:
    """Structural similarity as in MATLAB: an 11×11 Gaussian window, with the border included."""
    return _ssim(*_pair(image, reference, peak))


def rmse(image: ArrayInput, reference: ArrayInput, peak: float | None = None) -> float:
    """The root-mean-square error over ``peak``. The paper's column headed NMSE holds this."""
    x, y = _pair(image, reference, peak)
    return float(np.sqrt(np.mean((x - y) ** 2)))


def nmse(image: ArrayInput, reference: ArrayInput, peak: float | None = None) -> float:
    """The error's energy over the reference's."""
    x, y = _pair(image, reference, peak)
    return float(np.sum((x - y) ** 2) / np.sum(y**2)) if y.any() else math.nan


def sam(image: ArrayInput, reference: ArrayInput, peak: float | None = None) -> float:
    """The angle between the two images as vectors, in radians."""
    x, y = _pair(image, reference, peak)
    lengths = np.linalg.norm(x) * np.linalg.norm(y)
    return float(np.arccos(min(np.sum(x * y) / lengths, 1))) if lengths else math.nan


def scores(image: ArrayInput, reference: ArrayInput) -> dict[str, float]:
    """Each of the papers' metrics, by name."""
    return {metric.__name__: metric(image, reference) for metric in (psnr, ssim, sam, rmse, nmse)}


def magnitude_scores(image: Array, reference: Array) -> dict[str, float]:
    """PSNR and SSIM of the magnitudes, unclipped, with the reference's maximum as the peak."""
    x, y = (np.abs(each).astype(float) for each in _arrays(image, reference))
    x, y = x / y.max(), y / y.max()
    return {"psnr": _psnr(x, y), "ssim": _ssim(x, y)}


def default_peak(reference: Array) -> float:
    """The peak that the papers' metrics take for a reference of floats."""
    top = float(np.abs(reference).max())
    if top == 0 or MIN_UNIT_PEAK <= top <= MAX_UNIT_PEAK:
        return 1.0
    return 255.0 if top <= 255 and np.array_equal(reference, reference.round()) else top


def _psnr(x: Array, y: Array) -> float:
    error = np.sqrt(np.mean((x - y) ** 2))
    return -20 * math.log10(error) if error else math.inf


def _ssim(x: Array, y: Array) -> float:
    def mean(values: Array) -> Array:
        return ndimage.gaussian_filter(values, 1.5, mode="nearest", radius=5, axes=(-2, -1))

    mean_x, mean_y = mean(x), mean(y)
    spread = mean(x * x + y * y) - mean_x**2 - mean_y**2
    covariance = mean(x * y) - mean_x * mean_y
    luminance = (2 * mean_x * mean_y + 0.01**2) / (mean_x**2 + mean_y**2 + 0.01**2)
    return float(np.mean(luminance * (2 * covariance + 0.03**2) / (spread + 0.03**2)))


def _arrays(image: ArrayInput, reference: ArrayInput) -> tuple[Array, Array]:
    x, y = as_array(image, "image", (2, 3)), as_array(reference, "reference", (2, 3))
    if x.shape != y.shape:
        raise ValueError(f"The image has shape {x.shape}, but the reference has {y.shape}.")
    return x, y


def _pair(image: ArrayInput, reference: ArrayInput, peak: float | None) -> tuple[Array, Array]:
    """Both images as real arrays, in units of the peak."""
    x, y = _arrays(image, reference)
    x, y = (np.abs(x), np.abs(y)) if np.iscomplexobj(y) else (x.real, y)
    x, y = x.astype(float), y.astype(float)
    if peak is None:
        peak = _white_of_type(reference) or default_peak(y)
        # One of the pair may have been scaled to [0, 1] already, while the other has not.
        if peak == 1:
            x /= _white_of_type(image) or 1
        elif _white_of_type(reference) and not _white_of_type(image):
            x *= peak if x.max() <= MAX_UNIT_PEAK < y.max() else 1
        elif _white_of_type(reference):
            x *= peak / _white_of_type(image)
    peak = check_number(peak, "peak", positive=True)
    return np.clip(x, min(y.min(), 0), max(y.max(), peak)) / peak, y / peak


def _white_of_type(value: ArrayInput) -> int:
    name = str(value.dtype) if isinstance(value, torch.Tensor) else np.asarray(value).dtype.name
    return {"uint8": 255, "uint16": 65535}.get(name.removeprefix("torch."), 0)
