"""From a file to a stack of slices: find its format, read it, and name its axes."""

import errno
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from recon_kit.arrays import Array
from recon_kit.devices import memory_advice
from recon_kit.io import containers, pictures
from recon_kit.io.bart import bart_pair, read_bart
from recon_kit.io.contents import MAX_BYTES, Choice, Contents, Stack, given_axes, stacked
from recon_kit.io.dicom import is_dicom, read_dicom
from recon_kit.io.interfile import MAX_HEADER_BYTES, is_interfile, read_interfile
from recon_kit.io.nifti import is_nifti, read_nifti
from recon_kit.io.text import decode, read_text
from recon_kit.io.twix import is_twix, read_twix

PathLike = str | os.PathLike[str]

START = 1024  # bytes, enough to tell the formats apart
HDF5 = b"\x89HDF"
ADDED = ("echoes", "frames", "partitions")

TO_ISMRMRD = "Convert it to ISMRMRD"
TO_NIFTI = "Convert it to a single NIfTI file (.nii)"
TO_SINOGRAM = "Bin it into an Interfile sinogram, as with STIR"

# These formats are refused by name. Each entry has what it is and what to do, and then patterns
# for its first bytes and for its name.
UNREAD: dict[tuple[str, str], tuple[bytes | None, str | None]] = {
    ("a pickle, which could run code", "Save the array as .npy"): (rb"\x80[\x02-\x05]", r".*\.pkl"),
    ("a GE P-file", TO_ISMRMRD): (None, r".*\.7"),
    ("Philips raw data", TO_ISMRMRD): (None, r".*\.(lab|sin|cpx)"),
    ("Bruker or Varian raw data", TO_ISMRMRD): (rb"##TITLE=", r"fid|ser|rawdata\.job\d+|.*\.fid"),
    ("an MR Solutions file or an ISMRMRD stream", f"{TO_ISMRMRD} in HDF5"): (None, r".*\.mrd"),
    ("an MRD 2 or PETSIRD stream", "Export its arrays"): (rb"yardl", None),
    ("a Pulseq sequence", "Open the scanner's raw file"): (rb"# Pulseq", None),
    ("a Philips PAR/REC image", TO_NIFTI): (rb"# === DATA DESCRIPTION", r".*\.rec"),
    ("Analyze, or NIfTI in two files", TO_NIFTI): (rb"\x5c\x01\0\0|\0\0\x01\x5c", r".*\.img"),
    ("an ECAT file", "Convert it to Interfile, as with STIR"): (rb"MATRIX\d", None),
    ("an NRRD image", TO_NIFTI): (rb"NRRD0", None),
    ("a MetaImage", TO_NIFTI): (rb"(ObjectType|NDims) *=", None),
    ("MINC or NetCDF", TO_NIFTI): (rb"CDF[\x01\x02]", None),
    ("a FreeSurfer image", TO_NIFTI): (None, r".*\.mg[hz]"),
    ("list-mode data", TO_SINOGRAM): (rb"root\0", r".*\.(l|lm|bf|blf|ptd|lmf)"),
    ("the data of an Interfile header", "Open the header (.hv or .hs)"): (None, r".*\.[vs]"),
    ("bare numbers, or Philips raw data", "Save it as .npy or ISMRMRD"): (None, r".*\.(raw|data)"),
}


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
        _refuse_by_name(file, start, is_text)
        if pair:
            return read_bart(*pair, choice)
        if is_text:
            return read_text(source, choice)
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
            f" with axes= (--axes), for example {','.join(_example_axes(array))!r}. The third"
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


def _example_axes(array: Array) -> list[str]:
    """A usual order for this shape: NumPy's (slices, coils, rows, cols), or MATLAB's reverse."""
    shape = array.squeeze().shape
    *others, first, second = np.argsort(shape, kind="stable")
    names = dict(zip(sorted((first, second)), ("rows", "cols"), strict=True))
    is_complex = np.iscomplexobj(array)
    if not is_complex and shape[others[0]] == 2 and array.min() < 0:
        names[others.pop(0)], is_complex = "parts", True
    others.sort(key=lambda axis: abs(axis - (first + second) / 2))
    names |= zip(others, ("coils", "slices") if is_complex else ("slices",), strict=False)
    return [names.get(axis, "frames") for axis in range(len(shape))]


def _refuse_by_name(file: Path, start: bytes, is_text: bool) -> None:
    """A table of numbers may have any name, so only the first bytes of a text file count."""
    by_start = [key for key, (mark, _) in UNREAD.items() if mark and re.match(mark, start)]
    by_name = [
        key for key, (_, name) in UNREAD.items() if name and re.fullmatch(name, file.name, re.I)
    ]
    for what, advice in by_start if is_text else by_start + by_name:
        raise ValueError(f"it is {what}, and is not read. {advice}.")
