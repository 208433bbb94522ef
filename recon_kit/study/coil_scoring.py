"""How measured coils are undersampled and scored.

It imports nothing of recon-kit, so that the benchmark's other programs can use it too.
"""

from typing import Any

import numpy as np
from scipy import ndimage

SAMPLINGS = ("R2", "R3", "R4", "random")


def columns(count: int, sampling: str) -> Any:
    """Every n-th column and the central 24; or a random quarter, with 8% of all in the centre."""
    offsets = np.arange(count) - count // 2
    if sampling != "random":
        return (offsets % int(sampling[1]) == 0) | (abs(offsets + 0.5) < 12)
    central = abs(offsets + 0.25) < max(round(0.08 * count), 12) / 2
    priority = np.random.default_rng(0).random(count) + central
    return priority >= np.sort(priority)[-(count // 4)]


def root_sum_of_squares(kspace: Any) -> Any:
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho"), (1, 2))
    return np.linalg.norm(images, axis=0).astype(float)


def body_scores(image: Any, reference: Any) -> dict[str, float]:
    """PSNR of the magnitude after one scale factor: inside the body, and in the whole image."""
    found = np.abs(image).astype(float)
    blurred = ndimage.gaussian_filter(reference, 1)
    body = ndimage.binary_fill_holes(blurred > 0.12 * np.percentile(blurred, 99))
    errors = found * (found[body] @ reference[body]) / (found[body] @ found[body]) - reference
    regions = {"psnr": errors[body], "whole image": errors}
    return {k: 10 * np.log10(reference.max() ** 2 / np.mean(v**2)) for k, v in regions.items()}
