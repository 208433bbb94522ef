"""Reconstructed images: reading them, and the scans that denoise them."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from recon_kit.arrays import Array
from recon_kit.io.bart import file_order
from recon_kit.io.contents import Choice, Layout, Stack
from recon_kit.io.geometry import resampled
from recon_kit.io.kspace import averaged
from recon_kit.io.options import for_slice, locate
from recon_kit.io.reading import PathLike, naming, read, stack_of
from recon_kit.physics.fourier import fourier
from recon_kit.physics.mri.rician import RicianScan
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.reconstructed import CorrelatedImage, has_coarse_grain
from recon_kit.physics.scan import Scan
from recon_kit.physics.user_operator import OperatorScan
from recon_kit.priors.noise import measured_noise, rician_noise

NOISES = ("white", "correlated")
WHICH_NOISE = (
    "The file does not say which noise the image has, so only white noise is removed. Its coarser"
    " grain may be anatomy, or correlated noise as in a PET image. To say which, pass"
    " noise='white' or noise='correlated' (--noise)."
)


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
            advice = " For its target, pass variable='reconstruction_rss' or 'reconstruction_esc'."
            advice = "" if contents.target is None else advice
            raise ValueError(f"it holds k-space, which load_scan opens.{advice}")
        image = stack_of(contents, axes, "image").whole("image")
    if contents.dimensions and axes is None:
        image = image[file_order(contents.dimensions)]
    return image.squeeze(tuple(axis for axis in (0, 1) if image.shape[axis] == 1))


def load_onto(path: PathLike, layout: Layout, name: str = "image") -> Array:
    """A second image, as FILE or FILE:NAME, resampled to a scan's (slices, rows, cols).

    ``layout`` is the ``layout`` attribute of a scan from ``load_scan``. Messages use the ``name``.
    """
    file, variable = locate(path, Path())
    with naming(f"{file} for the {name}"):
        contents = read(file, Choice(variable))
        stack = stack_of(contents, None, name)
        if len(stack) > stack.counts[2] or stack.shape[0] > 1 or contents.kind == "kspace":
            raise ValueError("it must be one image or volume, without frames or coils.")
        volume = stack.whole(name)[:, 0]
        return resampled(volume, contents.geometry, layout.geometry, layout.shape[2:], name)


def image_scans(data: Stack, is_pet: bool, options: dict[str, Any]) -> Callable[[int], Scan]:
    """A function that makes the scan of one slice. Such a scan can only be denoised."""
    sigma, example = options.pop("sigma", None), data.brightest
    noise = options.pop("noise", None)
    if noise not in (None, *NOISES):
        raise ValueError(f"noise must be {' or '.join(map(repr, NOISES))}. Its level is sigma.")
    is_complex = example.imag.any() or (np.iscomplexobj(example) and len(example) > 1)
    if is_complex and sigma is not None:
        raise ValueError("the noise of a complex image is always estimated. Leave sigma out.")
    if noise == "correlated" and (is_complex or sigma is not None):
        raise ValueError("correlated noise is for a real image, and its level is always measured.")
    if not is_complex and len(example) > 1:
        raise ValueError(
            "coils must be complex. If that axis holds real and imaginary parts, call it 'parts'"
            " in axes= (--axes). Otherwise, call it 'slices'."
        )
    for name in () if is_complex else options:
        raise ValueError(f"{name} is for complex images, and this one is real.")

    def complex_scan(number: int) -> Scan:
        own, images = for_slice(options, number), torch.from_numpy(data.checked(number))
        kspace = averaged(fourier(images).numpy(), own)
        return MRIScan(kspace, np.ones(data.shape[1:], bool), check=False, **own)

    def real_scan(number: int) -> Scan:
        image = data.checked(number).real.mean((0, 1))
        return CorrelatedImage(image) if is_correlated else _white_noise_scan(image, sigma)

    if is_complex:
        return complex_scan
    is_unknown = sigma is None and noise is None
    is_correlated = noise == "correlated" or (is_unknown and is_pet)
    if is_unknown and not is_pet and has_coarse_grain(example[0].real):
        warnings.warn(WHICH_NOISE, stacklevel=2)
    return real_scan


def _white_noise_scan(image: Array, sigma: float | None) -> Scan:
    if sigma is None:
        estimate = measured_noise if image.min() < 0 else rician_noise
        sigma = max(estimate(image), 1e-4 * float(np.abs(image).max()), 1e-30)
    if image.min() < 0:
        return OperatorScan(image, np.asarray, np.asarray, sigma)
    return RicianScan(image, sigma)
