"""The one path from a file to a checked array: find its format, read it, and name its axes."""

import gzip
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from recon_kit.arrays import Array, as_array, check_shape
from recon_kit.io import containers, pictures
from recon_kit.io.bart import bart_pair, read_bart
from recon_kit.io.contents import MAX_BYTES, Choice, Contents
from recon_kit.io.dicom import is_dicom, read_dicom
from recon_kit.io.guesses import likely_axes
from recon_kit.io.interfile import is_interfile, read_interfile
from recon_kit.io.nifti import is_nifti, read_nifti
from recon_kit.io.text import decode, read_text
from recon_kit.io.twix import is_twix, read_twix
from recon_kit.io.unread import refuse_by_name

PathLike = str | os.PathLike[str]

AXES = ("parts", "slices", "partitions", "coils", "rows", "cols")
SYNONYMS = {"bins": "rows", "angles": "cols", "columns": "cols"}
START = 1024  # bytes, enough to tell the formats apart
HDF5 = b"\x89HDF"


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Turn whatever a decoder raises for a damaged file into one line that names the file."""
    try:
        yield
    except (FileNotFoundError, PermissionError, ImportError):
        raise
    except Exception as error:
        cause = " ".join(str(error).split())
        if not isinstance(error, ValueError):
            cause = f"it is truncated or damaged ({cause or type(error).__name__})."
        raise ValueError(f"Cannot read {os.fspath(path)}: {cause}") from error


@contextmanager
def opened(file: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if it is gzipped."""
    with file.open("rb") as source:
        if _start(source)[:2] != b"\x1f\x8b":
            yield source
            return
        unpacked = io.BytesIO()
        with gzip.open(source) as stream:
            while chunk := stream.read(2**24):
                if unpacked.write(chunk) and unpacked.tell() > MAX_BYTES:
                    raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES >> 30} GB.")
        unpacked.seek(0)
        yield unpacked


def read(file: Path, choice: Choice) -> Contents:
    """The contents decide the format, except for BART's, which has no mark."""
    if file.is_dir():
        return read_dicom(_dicom_files(file), choice.variable)
    pair = bart_pair(file)
    if pair and (file != pair[0] or pair[1].exists()):  # other formats have a .hdr too
        return read_bart(*pair, choice.gridded)
    with opened(file) as source:
        start = _start(source)
        if not start:
            raise ValueError("the file is empty.")
        if start.startswith(b"\x93NUMPY"):
            return containers.read_npy(source, choice)
        if start.startswith(b"PK"):
            return containers.read_npz(source, choice)
        if HDF5 in (start[:4], start[512:516]):
            return containers.read_hdf5(source, choice, is_matlab=start[:4] != HDF5)
        if start.startswith(b"MATLAB") or file.suffix.lower() == ".mat":
            return containers.read_mat(source, choice)
        if is_nifti(start):
            return read_nifti(source)
        if is_twix(start):
            return read_twix(source, choice.variable)
        if is_interfile(start):
            return read_interfile(source, file, choice.variable)
        if is_dicom(start):
            return read_dicom([source], choice.variable)
        if start.startswith(pictures.STARTS) or (start[:2] == b"BM" and b"\0" in start):
            return pictures.read_picture(source)
        is_text = decode(start) is not None
        refuse_by_name(file, start, is_text)
        if pair:
            return read_bart(*pair, choice.gridded)
        if is_text:
            return read_text(source, choice.gridded)
    raise ValueError(
        "it is not a PNG, TIFF, JPEG, BMP, DICOM, NIfTI, NumPy, MATLAB, HDF5, BART, ISMRMRD,"
        " Siemens twix, Interfile or text file."
    )


def named_axes(contents: Contents, given: str | Sequence[str] | None) -> tuple[str, ...] | None:
    """A name for each axis of the array; None if it is one plane, and nobody has named them."""
    shape = contents.array.shape
    if given is None:
        if contents.axes is None and sum(side > 1 for side in shape) > 2:
            raise ValueError(
                f"its array has shape {shape}. Which axes are slices, and which are coils? Name"
                f" them with axes= (--axes), here probably"
                f" {','.join(likely_axes(contents.array))!r}. The third axis of 3-D k-space is"
                " 'partitions', and one of real and imaginary parts is 'parts'."
            )
        return contents.axes
    words = given.replace(",", " ").split() if isinstance(given, str) else given
    names = tuple(SYNONYMS.get(word, word) for word in words)
    names += () if {"rows", "cols"} & set(names) else ("rows", "cols")
    if not {"rows", "cols"} <= set(names) <= set(AXES) or len(set(names)) < len(names):
        raise ValueError(
            "axes must name rows and cols, and may add slices, coils, partitions and parts:"
            f" {given!r}."
        )
    long_sides = tuple(side for side in shape if side > 1)
    if len(names) not in (len(shape), len(long_sides)):
        raise ValueError(
            f"axes names {len(names)} axes, but its array has shape {shape}."
            + " Call an axis of real and imaginary parts 'parts'." * (2 in shape)
        )
    return names


def arranged(array: Array, axes: tuple[str, ...] | None, name: str) -> Array:
    """A checked (slices, coils, rows, cols) copy of ``array``. Partitions count as slices."""
    if axes is None or len(axes) != array.ndim:
        array = array.squeeze() if array.ndim > 2 else array
    axes = axes or ("rows", "cols")
    if len(axes) != array.ndim:
        raise ValueError(f"The {name} has shape {array.shape}, but needs axes {', '.join(axes)}.")
    missing = [axis for axis in AXES if axis not in axes]
    whole = np.expand_dims(array, tuple(range(len(missing))))
    whole = whole.transpose([[*missing, *axes].index(axis) for axis in AXES])
    if array.dtype.kind not in "buifc":
        raise ValueError(f"its {name} holds {array.dtype}, not numbers.")
    check_shape(whole.shape[-2:], name)
    if len(whole) != 1 + ("parts" in axes) or (len(whole) == 2 and np.iscomplexobj(whole)):
        raise ValueError(f"The {name}'s parts must be two real ones: the real, and the imaginary.")
    whole = whole[0] + 1j * whole[1] if len(whole) == 2 else whole[0]
    return as_array(whole, name, ()).reshape(-1, *whole.shape[2:])


def axis_length(array: Array, axes: tuple[str, ...] | None, name: str) -> int:
    """The length of a named axis; 1 if there is none."""
    if axes is None or name not in axes:
        return 1
    return (array if len(axes) == array.ndim else array.squeeze()).shape[axes.index(name)]


def _start(source: IO[bytes]) -> bytes:
    start = source.read(START)
    source.seek(0)
    return start


def _dicom_files(folder: Path) -> Iterator[IO[bytes]]:
    for file in sorted(path for path in folder.rglob("*") if path.is_file()):
        with opened(file) as source:
            if is_dicom(_start(source)):
                yield source
