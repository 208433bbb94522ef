"""Finished images: ``load_image``, and the scans that denoise them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from recon_kit.arrays import Array
from recon_kit.io.contents import Choice
from recon_kit.io.options import for_slice
from recon_kit.io.reading import PathLike, arranged, named_axes, naming, read
from recon_kit.physics.fourier import fourier
from recon_kit.physics.mri.rician import RicianScan
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.reconstructed import CorrelatedImage, has_correlated_noise
from recon_kit.physics.scan import Scan
from recon_kit.physics.user_operator import OperatorScan
from recon_kit.priors.noise import pca_noise, rician_noise


def load_image(
    path: PathLike, *, variable: str | None = None, axes: str | Sequence[str] | None = None
) -> Array:
    """Read a float32 or complex64 image: (rows, cols), or (slices, rows, cols) for a stack.

    8-bit and 16-bit pictures are scaled to [0, 1], and all else keeps its units. ``variable``
    picks one of several arrays, and ``axes`` names their order. See docs/files.md.
    """
    with naming(path):
        contents = read(Path(path), Choice(variable))
        if contents.kind == "kspace" and variable is None:
            raise ValueError(
                "it holds k-space, which load_scan opens."
                + " For its target, pass variable='reconstruction_rss' or 'reconstruction_esc'."
                * (contents.target is not None)
            )
        image = arranged(contents.array, named_axes(contents, axes), "image")
    return image.squeeze(tuple(axis for axis in (0, 1) if image.shape[axis] == 1))


def image_scans(data: Array, is_pet: bool, options: dict[str, Any]) -> list[Scan]:
    """A finished image has nothing missing, so all that is left to remove is its noise."""
    sigma = options.pop("sigma", None)
    if data.imag.any() or (np.iscomplexobj(data) and data.shape[1] > 1):
        if sigma is not None:
            raise ValueError("a complex image shows its own noise. Leave sigma out.")
        everywhere = np.ones(data.shape[-2:], bool)
        return [
            MRIScan(kspace, everywhere, check=False, **for_slice(options, number))
            for number, kspace in enumerate(fourier(torch.from_numpy(data)).numpy())
        ]
    if data.shape[1] > 1:
        raise ValueError(
            "coils must be complex. If that axis holds real and imaginary parts, call it 'parts'"
            " in axes= (--axes); else call it 'slices'."
        )
    for name in options:
        raise ValueError(f"{name} is for complex images, and this one is real.")
    images = data[:, 0].real
    if sigma is None and (is_pet or has_correlated_noise(images[len(images) // 2])):
        return [CorrelatedImage(image) for image in images]
    return [_white_noise_scan(image, sigma) for image in images]


def _white_noise_scan(image: Array, sigma: float | None) -> Scan:
    if sigma is None:
        estimate = pca_noise if image.min() < 0 else rician_noise
        sigma = max(estimate(image), 1e-4 * float(np.abs(image).max()), 1e-30)
    if image.min() < 0:
        return OperatorScan(image, np.asarray, np.asarray, sigma)
    return RicianScan(image, sigma)
