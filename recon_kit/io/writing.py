"""``save``: an image in another program's format, or a scan or result in ours."""

import gzip
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recon_kit.arrays import Array, as_array
from recon_kit.atomic import atomic_path
from recon_kit.io.bart import bart_pair, write_bart
from recon_kit.io.contents import Choice, Contents
from recon_kit.io.nifti import nifti_bytes
from recon_kit.io.reading import PathLike, naming, read
from recon_kit.io.stored import write_stored
from recon_kit.methods.result import Result
from recon_kit.physics.scan import Scan

SUFFIXES = (".npy", ".npz", ".png", ".tif", ".tiff", ".nii", ".nii.gz", ".mat", ".cfl")


def save(
    path: PathLike,
    value: Any,
    *,
    like: PathLike | Scan | None = None,
    variable: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write an image, a result or a scan, or a list of them, in the format that ``path`` ends in.

    Only ``.npz`` holds a scan, or a result's settings and history. NIfTI takes its geometry, and
    BART its dimensions, from ``like``: the input's file (with ``variable`` as when it was read), or
    a PET scan that knows its pixel size. An existing file is replaced only with ``overwrite``.
    """
    file, original = Path(path), None
    check_target(file, [] if like is None or isinstance(like, Scan) else [Path(like)])
    for existing in filter(Path.exists, () if overwrite else files_of(file)):
        raise FileExistsError(f"{existing} exists. Choose another name, or pass overwrite=True.")
    if isinstance(like, Scan):
        original = image_geometry(Contents(like.data, "recon-kit"), like)
        if original.spacing is None:
            raise ValueError("This scan does not know its pixel size. Give its file as like.")
    elif like is not None:
        with naming(like):
            original = read(Path(like), Choice(variable))
            if original.affine is None and not (original.spacing or original.dimensions):
                raise ValueError("it has no geometry to copy. Give a NIfTI or DICOM file as like.")
    write(file, value, original)


def image_geometry(contents: Contents, scan: Scan, is_turned: bool = False) -> Contents:
    """``contents``, with only so much of its geometry as holds for the image of its ``scan``."""
    if scan.kind == "pet" and contents.kind != "image":
        size = getattr(scan, "pixel_size", None)
        depth = contents.spacing[2:] if contents.spacing and contents.format == "Interfile" else ()
        return Contents(contents.array, contents.format, spacing=size and (size, size, *depth))
    if is_turned or scan.sampled_on == "trajectory":
        return Contents(contents.array, contents.format)
    return replace(contents, header=None, affine=None) if scan.crop else contents


def write(file: Path, value: Any, original: Contents | None) -> None:
    suffix = check_target(file, [])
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
    slices = image.reshape(-1, *image.shape[-2:])
    check_target(file, [], len(slices))
    if pair := suffix == ".cfl" and bart_pair(file):
        write_bart(*pair, slices, original.dimensions if original else None)
        return
    with atomic_path(file) as scratch, scratch.open("wb") as stream:
        if suffix in (".nii", ".nii.gz"):
            content = nifti_bytes(slices, original)
            stream.write(content if suffix == ".nii" else gzip.compress(content, 6, mtime=0))
        elif suffix in (".png", ".tif", ".tiff"):
            _write_picture(stream, image, suffix)
        elif suffix == ".mat":
            from scipy.io import savemat

            savemat(stream, {"image": np.moveaxis(image, 0, -1) if image.ndim == 3 else image})
        elif suffix == ".npz":
            np.savez_compressed(stream, image=image)
        else:
            np.save(stream, image)


def files_of(path: Path) -> list[Path]:
    """The files that a path stands for."""
    return sorted(path.rglob("*")) if path.is_dir() else list(bart_pair(path) or [path])


def check_target(file: Path, inputs: Iterable[Path], slices: int = 1) -> str:
    """The file's suffix, once it is known to hold so many slices and to spare the ``inputs``."""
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


def _write_picture(stream: Any, image: Array, suffix: str) -> None:
    if np.iscomplexobj(image):
        warnings.warn(
            f"{suffix} holds only the magnitude. To keep the phase, use .npy, .nii, .mat or .cfl.",
            stacklevel=3,
        )
        image = np.abs(image)
    if suffix == ".png":
        from PIL import Image

        top = float(image.max())
        levels = image.squeeze(0) if image.ndim == 3 else image
        levels = levels.clip(0) / (1 if 0.5 < top <= 1 or top <= 0 else top)
        Image.fromarray(np.rint(65535 * levels).astype(np.uint16)).save(stream, "PNG")
    else:
        import tifffile

        tifffile.imwrite(stream, image, photometric="minisblack")
