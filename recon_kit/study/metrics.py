"""Image quality, computed as in Wu et al. 2024.

Each metric takes ``(image, reference)``. Unsigned integers are first scaled to [0, 1]. The
image is scored as its real part, clipped to [0, peak]; against a complex reference, magnitudes
are compared.
"""

import math

import numpy as np
import torch
from scipy import ndimage

from recon_kit.arrays import Array, ArrayInput, as_array, check_number


def psnr(image: ArrayInput, reference: ArrayInput, peak: float = 1.0) -> float:
    """The peak signal-to-noise ratio, in decibels.

    >>> round(psnr(np.full((4, 4), 0.6), np.full((4, 4), 0.5)), 3)
    20.0
    """
    error = rmse(image, reference, peak)
    return -20 * math.log10(error) if error else math.inf


def ssim(image: ArrayInput, reference: ArrayInput, peak: float = 1.0) -> float:
    """Structural similarity as in MATLAB: an 11×11 Gaussian window, with the border included."""
    x, y = _pair(image, reference, peak)

    def mean(values: Array) -> Array:
        return ndimage.gaussian_filter(values, 1.5, mode="nearest", radius=5)

    mean_x, mean_y = mean(x), mean(y)
    spread = mean(x * x + y * y) - mean_x**2 - mean_y**2
    covariance = mean(x * y) - mean_x * mean_y
    luminance = (2 * mean_x * mean_y + 0.01**2) / (mean_x**2 + mean_y**2 + 0.01**2)
    return float(np.mean(luminance * (2 * covariance + 0.03**2) / (spread + 0.03**2)))


def rmse(image: ArrayInput, reference: ArrayInput, peak: float = 1.0) -> float:
    """The root-mean-square error over ``peak``. The paper's column headed NMSE holds this."""
    x, y = _pair(image, reference, peak)
    return float(np.sqrt(np.mean((x - y) ** 2)))


def nmse(image: ArrayInput, reference: ArrayInput, peak: float = 1.0) -> float:
    """The error's energy over the reference's."""
    x, y = _pair(image, reference, peak)
    return float(np.sum((x - y) ** 2) / np.sum(y**2)) if y.any() else math.nan


def sam(image: ArrayInput, reference: ArrayInput, peak: float = 1.0) -> float:
    """The angle between the two images as vectors, in radians."""
    x, y = _pair(image, reference, peak)
    lengths = np.linalg.norm(x) * np.linalg.norm(y)
    return float(np.arccos(min(np.sum(x * y) / lengths, 1))) if lengths else math.nan


def scores(image: ArrayInput, reference: ArrayInput) -> dict[str, float]:
    """Every metric, by name."""
    return {metric.__name__: metric(image, reference) for metric in (psnr, ssim, sam, rmse, nmse)}


def _pair(image: ArrayInput, reference: ArrayInput, peak: float) -> tuple[Array, Array]:
    peak = check_number(peak, "peak", positive=True)
    x, y = _in_peaks(image, "image", peak), _in_peaks(reference, "reference", peak)
    if x.shape != y.shape:
        raise ValueError(f"The image has shape {x.shape}, but the reference has {y.shape}.")
    x, y = (np.abs(x), np.abs(y)) if np.iscomplexobj(y) else (x.real, y)
    if y.max() > 1.5:
        raise ValueError(
            f"The reference reaches {y.max() * peak:g}, but images are clipped at a peak of"
            f" {peak:g}. Pass its white level as peak=."
        )
    return np.clip(x, min(y.min(), 0), max(y.max(), 1)).astype(float), y.astype(float)


def _in_peaks(value: ArrayInput, name: str, peak: float) -> Array:
    """Without a stated peak, 8-bit and 16-bit images are in units of their type's maximum."""
    kind = str(value.dtype if isinstance(value, torch.Tensor) else np.asarray(value).dtype.name)
    white = {"uint8": 255, "uint16": 65535}.get(kind.removeprefix("torch."), 1)
    return as_array(value, name) / np.float32(white if peak == 1 else peak)
