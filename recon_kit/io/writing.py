"""``save``: an image in another program's format, or a scan or result in ours."""

import gzip
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from recon_kit.arrays import Array, as_array
from recon_kit.atomic import atomic_path
from recon_kit.io.containers import bart_pair, file_order, write_bart
from recon_kit.io.contents import Choice, Geometry, Layout, warn
from recon_kit.io.image_files import write_nifti, write_picture
from recon_kit.io.reading import PathLike, naming, read
from recon_kit.io.scans import layout_of
from recon_kit.io.stacks import stack_of
from recon_kit.io.stored import write_stored
from recon_kit.methods.result import Result
from recon_kit.physics.pet.scanner import in_image_units
from recon_kit.physics.scan import Scan

SUFFIXES = (".npy", ".npz", ".png", ".tif", ".tiff", ".nii", ".nii.gz", ".mat", ".cfl")


def save(
    path: PathLike,
    value: Any,
    *,
    like: PathLike | Scan | Sequence[Scan] | None = None,
    variable: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write an image, a result or a scan, or a list of them, in the format that ``path`` ends in.

    Only ``.npz`` holds a scan, or a result's settings and history. The position in the patient, the
    frames and BART's dimensions come from ``like``: what ``load_scan`` returned, or the input's
    file with its ``variable``. An existing file is replaced only with ``overwrite``.
    """
    file, inputs = Path(path), [Path(like)] if isinstance(like, str | os.PathLike) else []
    suffix = check_target(file, inputs)
    for existing in filter(Path.exists, () if overwrite else files_of(file)):
        raise FileExistsError(f"{existing} exists. Choose another name, or pass overwrite=True.")
    is_list = isinstance(value, list | tuple)
    items = list(value) if is_list else [value]
    is_ours = bool(items) and all(isinstance(item, Scan | Result) for item in items)
    if is_ours and suffix == ".npz":
        with atomic_path(file) as scratch, scratch.open("wb") as stream:
            write_stored(stream, items, is_list)
        return
    if any(isinstance(item, Scan) for item in items):
        raise ValueError(f"A scan is saved as .npz, not {suffix}. For its values, save scan.data.")
    images = [item.image for item in items] if is_ours else items
    if is_list and len({np.shape(image) for image in images}) > 1:
        raise ValueError("The images differ in size, so they make no stack. Save each on its own.")
    image = as_array(images if is_list else images[0], "image", (2, 3))
    layout = _file_layout(inputs[0], variable, image) if inputs else _scan_layout(like, image)
    if layout and layout.dimensions and image.ndim == 3:
        image = image[file_order(layout.dimensions).argsort()]
    write_images(file, image, layout)


def _scan_layout(like: Any, image: Array) -> Layout | None:
    scan = like[0] if isinstance(like, list | tuple) else like
    if scan is None or scan.layout is not None:
        return scan and _fitted(scan.layout, image)
    if not (size := getattr(scan, "pixel_size", None)):
        raise ValueError("This scan does not know its pixel size. Give its file as like.")
    return _fitted(Layout((1, 1, 1, *image.shape[-2:]), Geometry((size, size))), image)


def _file_layout(file: Path, variable: str | None, image: Array) -> Layout:
    with naming(file):
        contents = read(file, Choice(variable, gridded=False, all_frames=True))
        if not (contents.geometry.spacing or contents.dimensions or contents.header):
            raise ValueError("it has no geometry to copy. Give the scans from load_scan as like.")
        data = stack_of(contents, None)
    if contents.kind == "sinogram":
        bins, pixel = data.shape[1], contents.options["pixel_size"]
        usual, *_ = in_image_units(bins, None, pixel, None, contents.options["offsets_mm"])
        if image.shape[-2:] != usual:
            warn(
                f"The pixels are taken to be {pixel:.4g} mm, as in {file}. If an option changed"
                " their size, give the scans from load_scan as like."
            )
    is_free = contents.kind in ("kspace", "sinogram") or contents.dimensions
    shape = image.shape[-2:] if is_free else data.shape[1:]
    return _fitted(layout_of(contents, data, shape), image)


def _fitted(layout: Layout, image: Array) -> Layout:
    """The layout for all of a file's images, for one of its volumes, or for some of its slices."""
    if image.shape[-2:] != layout.shape[-2:]:
        raise ValueError(
            f"The image is {image.shape[-2:]}, so the geometry of slices of {layout.shape[-2:]}"
            " does not fit it."
        )
    count = len(image) if image.ndim == 3 else 1
    if count == math.prod(layout.shape[:3]):
        return layout
    geometry = layout.geometry if count == layout.shape[2] else Geometry(layout.geometry.spacing)
    return Layout((1, 1, count, *image.shape[-2:]), geometry)


def write_images(file: Path, image: Array, layout: Layout | None) -> None:
    """Write (rows, cols), or (slices, rows, cols) with the slices of all frames in turn."""
    whole = image.reshape(layout.shape if layout else (1, 1, -1, *image.shape[-2:]))
    suffix = check_target(file, [], math.prod(whole.shape[:3]))
    if pair := suffix == ".cfl" and bart_pair(file):
        write_bart(*pair, whole, layout and layout.dimensions)
        return
    if whole.shape[:2] != (1, 1):
        image = whole.squeeze(tuple(axis for axis in range(3) if whole.shape[axis] == 1))
    with atomic_path(file) as scratch, scratch.open("wb") as stream:
        if suffix == ".nii":
            write_nifti(stream, whole, layout)
        elif suffix == ".nii.gz":
            with gzip.GzipFile("", "wb", 6, stream, mtime=0) as packed:
                write_nifti(packed, whole, layout)
        elif suffix in (".png", ".tif", ".tiff"):
            write_picture(stream, image, suffix)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(stream, {"image": image.T.swapaxes(0, 1)})
        elif suffix == ".npz":
            np.savez_compressed(stream, image=image)
        else:
            np.save(stream, image)


def files_of(path: Path) -> list[Path]:
    """The files that a path stands for."""
    return sorted(path.rglob("*")) if path.is_dir() else list(bart_pair(path) or [path])


def check_target(file: Path, inputs: Iterable[Path], slices: int = 1) -> str:
    """The file's suffix. It is an error if the file cannot hold the slices, or is an input."""
    suffix = next((each for each in SUFFIXES if file.name.lower().endswith(each)), None)
    if suffix is None or file.is_dir():
        raise ValueError(f"Cannot write {file}. Name a file that ends in {', '.join(SUFFIXES)}.")
    if suffix == ".png" and slices > 1:
        raise ValueError(f"A PNG holds one slice, not {slices}. Use .tif, .nii.gz or .npy.")
    sources = [each for path in inputs for each in files_of(path) if each.exists()]
    for target in filter(Path.exists, files_of(file)):
        if any(map(target.samefile, sources)):
            raise ValueError(f"{target} is an input, and is never replaced. Choose another name.")
    return suffix
