"""Sparsity in Daubechies' orthonormal wavelets with four vanishing moments."""

import warnings

import numpy as np
import pywt
import torch
from torch import Tensor

WAVELET = {"wavelet": "db4", "mode": "periodization"}


def shrink_wavelets(images: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
    """Ψ·shrink(Ψᵀx) for each image of a batch, and the 1-norm of the coefficients that are left.

    The coarsest band has 4 to 7 pixels. Each side is padded with zeros to a multiple of 2^levels.
    """
    rows, cols = images.shape[-2:]
    levels = max(min(rows, cols).bit_length() - 3, 1)
    margins = [(0, 0), (0, -rows % 2**levels), (0, -cols % 2**levels)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Level value")  # periodic filters may wrap around
        bands = pywt.wavedec2(np.pad(images.cpu().numpy(), margins), level=levels, **WAVELET)
    coefficients, layout = pywt.coeffs_to_array(bands, axes=(1, 2))
    sizes = np.abs(coefficients)
    left = np.maximum(sizes - np.float32(threshold), 0)
    kept = pywt.array_to_coeffs(coefficients * (left / (sizes + 1e-30)), layout, "wavedec2")
    result = torch.from_numpy(pywt.waverec2(kept, **WAVELET)[:, :rows, :cols])
    norm = torch.from_numpy(left.sum((1, 2), keepdims=True))
    return result.to(images.device), norm.to(images.device)
