"""Estimates of the Gaussian noise in an image, and the choice of a denoiser's level."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from recon_kit.arrays import Array, ArrayInput, as_real_array
from recon_kit.physics.mri.noise import RAYLEIGH, image_noise

MIN_SIDE = 3
LEVELS = range(2, 51, 2)  # of the paper's 25 denoisers, on the 0–255 scale


def immerkaer_noise(image: ArrayInput) -> float:
    """Immerkær (1996): the mean response to a filter that cancels ramps. Texture raises it."""
    pixels = _checked(image)
    response = np.diff(np.diff(pixels, 2, axis=0), 2, axis=1)
    return float(math.sqrt(math.pi / 2) * np.abs(response).mean() / 6)


def pca_noise(image: ArrayInput) -> float:
    """Pyatykh, Hesser and Zheng (2013): the smallest eigenvalue of the flattest 5×5 blocks.

    Blocks of high variance are dropped until the seven smallest eigenvalues agree, which shows
    that they hold noise alone. An image with under 400 blocks gets Immerkær's estimate.
    """
    pixels = _checked(image)
    if min(pixels.shape) < 5 or (pixels.shape[0] - 4) * (pixels.shape[1] - 4) < 400:
        return immerkaer_noise(pixels)
    stride = max(round(math.sqrt(pixels.size) / 256), 1)
    blocks = sliding_window_view(pixels, (5, 5))[::stride, ::stride].reshape(-1, 25)
    blocks = blocks[np.ptp(blocks, axis=1) > 0]  # a masked or clipped background has no noise
    if len(blocks) < 400:
        return immerkaer_noise(pixels)
    variances = blocks.var(axis=1)
    blocks = blocks[np.argsort(variances)]
    ceiling = 3.1 * np.quantile(variances, 0.0005)
    counts = [max(round(len(blocks) * share / 20), 400) for share in range(20, 0, -1)]
    spectra = np.linalg.eigvalsh(_leading_covariances(blocks, counts[::-1]))[::-1]

    variance = ceiling
    for _ in range(10):
        for count, spectrum in zip(counts, spectra, strict=True):
            if spectrum[6] - spectrum[0] < 49 * variance / math.sqrt(count):
                break
        variance = min(max(spectrum[0], 0), ceiling)
    return math.sqrt(variance)


def _leading_covariances(rows: Array, counts: list[int]) -> Array:
    """The covariance of the first rows, for each of the rising ``counts``, in one pass."""
    parts = np.split(rows - rows[0], counts)[:-1]
    sums = np.cumsum([part.sum(0) for part in parts], axis=0)
    products = np.cumsum([part.T @ part for part in parts], axis=0)
    sizes = np.reshape(counts, (-1, 1, 1))
    return (products - sums[:, :, None] * sums[:, None] / sizes) / (sizes - 1)


def measured_noise(image: ArrayInput) -> float:
    """The white noise of a real image, which may be masked. It is low where anatomy hides it."""
    pixels = _checked(image)
    if np.count_nonzero(sliding_window_view(np.pad(pixels, 2), (5, 5)).all((2, 3))) < 400:
        return pca_noise(pixels)
    bound, certainty = image_noise(torch.from_numpy(pixels).float())
    return float(bound * certainty**2)


def rician_noise(magnitude: ArrayInput) -> float:
    """Estimate σ of the complex noise from a magnitude image, where air has a mean of 1.25σ."""
    from scipy import ndimage

    deviation = measured_noise(magnitude)  # in air this is only 0.655σ
    pixels = _checked(magnitude)
    level = ndimage.uniform_filter(pixels, 7)
    air = level[(level > 1.2 * deviation) & (level < 2.6 * deviation)]
    # In a masked image, what looks like air is dim tissue or the mask's edge.
    is_masked = not ndimage.maximum_filter(pixels, 7).all()
    if is_masked or air.size < 0.05 * level.size:
        return deviation
    in_air = float(np.median(air)) / math.sqrt(math.pi / 2)
    return in_air if deviation < in_air < 1.15 * deviation / RAYLEIGH else deviation


ESTIMATORS: dict[str, Callable[[ArrayInput], float]] = {
    "immerkaer": immerkaer_noise,
    "pca": pca_noise,
}


def choose_level(sigma: float) -> int:
    """The lowest of the paper's levels that is at least ``sigma``, for an image in [0, 1]."""
    return next((level for level in LEVELS if level >= 255 * sigma - 1e-6), LEVELS[-1])


def _checked(image: ArrayInput) -> Array:
    pixels = as_real_array(image, "image").astype(np.float64)
    if min(pixels.shape) < MIN_SIDE:
        raise ValueError(
            f"The noise in a {pixels.shape} image cannot be estimated: each side needs at least"
            f" {MIN_SIDE} pixels. Give the noise level yourself."
        )
    return pixels
