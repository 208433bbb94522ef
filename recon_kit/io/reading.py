"""From a file to a stack of slices: find its format, read it, and name its axes."""

import errno
import gzip
import io
import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from recon_kit.devices import memory_advice
from recon_kit.io import containers, pictures
from recon_kit.io.bart import bart_pair, read_bart
from recon_kit.io.contents import MAX_BYTES, Choice, Contents
from recon_kit.io.dicom import is_dicom, read_dicom
from recon_kit.io.guesses import likely_axes
from recon_kit.io.interfile import MAX_HEADER_BYTES, is_interfile, read_interfile
from recon_kit.io.nifti import is_nifti, read_nifti
from recon_kit.io.stacks import Stack, given_axes, stacked
from recon_kit.io.text import decode, read_text
from recon_kit.io.twix import is_twix, read_twix
from recon_kit.io.unread import refuse_by_name

PathLike = str | os.PathLike[str]

START = 1024  # bytes, enough to tell the formats apart
HDF5 = b"\x89HDF"
ADDED = ("echoes", "frames", "partitions")


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Turn whatever a decoder raises for a damaged file into one line that names the file."""
    try:
        with memory_advice():
            yield
    except (FileNotFoundError, PermissionError, ImportError, Warning):
        raise
    except Exception as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            raise MemoryError(
                f"There is not enough memory to read {os.fspath(path)}. Close other programs, or"
                " split the file into files of fewer slices."
            ) from None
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
    """The first bytes decide the format. BART's files have no signature, and go by their name."""
    if file.is_dir():
        return read_dicom(_dicom_files(file), choice)
    pair = bart_pair(file)
    if pair and (file != pair[0] or pair[1].exists()):  # other formats have a .hdr too
        return read_bart(*pair, choice)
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
            return read_twix(source, choice)
        if is_interfile(_start(source, MAX_HEADER_BYTES)):
            return read_interfile(source, file, choice)
        if is_dicom(start):
            return read_dicom([(file.name, source)], choice)
        if start.startswith(pictures.STARTS) or (start[:2] == b"BM" and b"\0" in start):
            return pictures.read_picture(source)
        is_text = decode(start) is not None
        refuse_by_name(file, start, is_text)
        if pair:
            return read_bart(*pair, choice)
        if is_text:
            return read_text(source, choice.gridded)
    raise ValueError(
        "it is not a PNG, TIFF, JPEG, BMP, DICOM, NIfTI, NumPy, MATLAB, HDF5, BART, ISMRMRD,"
        " Siemens twix, Interfile or text file."
    )


def stack_of(contents: Contents, axes: str | Sequence[str] | None, name: str = "data") -> Stack:
    """The file's slices. The user's ``axes`` replace those that the format gives."""
    array = contents.array
    if isinstance(array, Stack):
        if axes is None:
            return array
        array = array.whole(name)
    if axes is not None:
        # Users do not name the axes of length 1 that only our readers add.
        own = zip(contents.axes or (), array.shape, strict=False)
        array = array.squeeze(
            tuple(n for n, (a, side) in enumerate(own) if side == 1 and a in ADDED)
        )
        return stacked(array, given_axes(axes, array.shape), name)
    if contents.axes is None and array.squeeze().ndim > 2:
        raise ValueError(
            f"its array has shape {array.shape}. Which axes are slices, frames or coils? Name them"
            f" with axes= (--axes), here probably {','.join(likely_axes(array))!r}. The third"
            " axis of 3-D k-space is 'partitions', and one of real and imaginary parts is 'parts'."
        )
    return stacked(array, contents.axes, name)


def _start(source: IO[bytes], size: int = START) -> bytes:
    start = source.read(size)
    source.seek(0)
    return start


def _dicom_files(folder: Path) -> Iterator[tuple[str, IO[bytes] | None]]:
    """Each DICOM file's name and bytes. A damaged file that seems to belong to them has None."""
    suffixes, others = set(), []
    for file in sorted(folder.rglob("[!.]*")):
        if file.is_dir():
            continue
        # Names such as 1.2.840.17 have a number where others have a suffix.
        name, suffix = str(file.relative_to(folder)), file.suffix.lower().strip(".0123456789")
        try:
            with opened(file) as source:
                if is_dicom(start := _start(source)):
                    suffixes.add(suffix)
                    yield name, source
                elif suffix or not decode(start):  # Text without a suffix may be a README.
                    others.append((name, suffix))
        except (OSError, EOFError, zlib.error):
            others.append((name, suffix))
    yield from ((name, None) for name, suffix in others if suffix in suffixes)
