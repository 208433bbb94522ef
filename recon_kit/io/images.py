"""Reconstructed images: reading them, moving them to a scan's grid, and denoising them."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.io.containers import file_order
from recon_kit.io.contents import Choice, Geometry, Layout, warn
from recon_kit.io.kspace import averaged
from recon_kit.io.reading import PathLike, locate, naming, read
from recon_kit.io.stacks import Stack, for_slice, stack_of
from recon_kit.physics.fourier import fourier
from recon_kit.physics.gaussian import OperatorScan
from recon_kit.physics.mri.rician import RicianScan
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.reconstructed import CorrelatedImage, has_coarse_grain
from recon_kit.physics.scan import Scan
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


def voxel_mapping(source: Geometry, target: Geometry) -> Array | None:
    """The 4×4 matrix from the target's voxels to the source's, if both have a position."""
    if source.template is not None and target.template is not None:
        return np.linalg.solve(source.template, target.template)
    if source.affine is None or target.affine is None:
        return None
    signs = np.ones(4)
    if source.scanner_signs is not None and target.scanner_signs is not None:
        signs[:3] = source.scanner_signs * target.scanner_signs  # They share the scanner's axes.
    return np.linalg.solve(source.affine, signs[:, None] * target.affine)


def resampled(
    volume: Array, source: Geometry, target: Geometry, shape: tuple[int, ...], name: str
) -> Array:
    """A (slices, rows, cols) ``volume`` on the target's grid, which has ``shape``; 0 outside it."""
    volume, grid = np.moveaxis(volume, 0, -1), np.roll(shape, -1)
    sides, mapping = np.array(volume.shape), voxel_mapping(source, target)
    if mapping is None:
        mapping = _centred_mapping(source, target, sides, grid, name)
    elif target.is_scanner and source.scanner_signs is not None:
        # STIR counts an image's axial offset from its middle plane to the middle of the scanner.
        mapping[2, 3] += (sides[2] - 1) / 2 - mapping[2, 2] * (grid[2] - 1) / 2
    elif (source.template is None) != (target.template is None):
        warn(
            f"The sform of the {name if target.template is None else 'scan'} places it in a"
            " template, and the other file has no such position. The scanner's qform is used where"
            f" there is one. Check that the {name} is registered to this scan."
        )
    if sides[2] == 1:  # A single slice serves for all slices.
        mapping[2] = 0
    # Smoothing keeps fine detail from aliasing on a coarser grid.
    coarser = np.linalg.norm(mapping[:3, :3], axis=1)
    smooth = ndimage.gaussian_filter(volume, np.sqrt((coarser**2 - 1).clip(0) / 6), mode="nearest")
    result, missed = np.empty(shape, volume.dtype), []
    rows, cols = np.indices(shape[1:])
    for number in range(shape[0]):
        places = np.tensordot(mapping[:3], np.broadcast_arrays(rows, cols, number, 1), 1)
        inside = (np.abs(places.T - (sides - 1) / 2) < sides / 2 + 1e-3).T.all(0)
        result[number] = inside * ndimage.map_coordinates(smooth, places, order=1, mode="nearest")
        missed.append(not inside[shape[1] // 2, shape[2] // 2])
    if any(missed):
        message = (
            f"The {name} does not reach the centre of {sum(missed)} of the scan's {shape[0]}"
            " slices, and is 0 where it ends. Check that it is registered to this scan."
        )
        if volume.any() and not result.any():
            raise ValueError(message)
        warn(message)
    return result


def _centred_mapping(
    source: Geometry, target: Geometry, sides: Array, grid: Array, name: str
) -> Array:
    """Without two positions, the best guess is that both images share their axes and centre."""
    if sides[2] not in (1, grid[2], 2 * grid[2] - 1):  # STIR adds a plane between every two rings.
        raise ValueError(f"The {name} has {sides[2]} slices, but the data has {grid[2]}.")
    steps = np.array([1, 1, 1.0 + (sides[2] > grid[2])])
    if source.spacing and target.spacing:
        steps[:2] = np.divide(target.spacing[:2], source.spacing[:2])
    elif (sides != grid)[:2].any():
        raise ValueError(
            f"The {name} is {sides[0]}×{sides[1]} and the image {grid[0]}×{grid[1]}, and one of"
            " them has no pixel size. Resample it to the image's size."
        )
    if source.affine is not None or target.affine is not None:
        warn(
            f"The {name if source.affine is None else 'scan'} does not say where it lies in the"
            f" patient, so the {name} is assumed to have the image's orientation and centre."
        )
    mapping = np.diag([*steps, 1])
    mapping[:3, 3] = (sides - 1) / 2 - steps * (grid - 1) / 2
    return mapping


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
        warn(WHICH_NOISE)
    return real_scan


def _white_noise_scan(image: Array, sigma: float | None) -> Scan:
    if sigma is None:
        estimate = measured_noise if image.min() < 0 else rician_noise
        sigma = max(estimate(image), 1e-4 * float(np.abs(image).max()), 1e-30)
    if image.min() < 0:
        return OperatorScan(image, np.asarray, np.asarray, sigma)
    return RicianScan(image, sigma)
