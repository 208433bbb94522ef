"""Find a file's format and read it. An error names the file."""

import errno
import gzip
import io
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from recon_kit.devices import memory_advice
from recon_kit.io.containers import bart_pair, read_bart, read_hdf5, read_mat, read_npy, read_npz
from recon_kit.io.contents import Choice, Contents
from recon_kit.io.dicom import is_dicom, read_dicom
from recon_kit.io.image_files import PICTURE_STARTS, is_nifti, read_nifti, read_picture
from recon_kit.io.interfile import MAX_HEADER_BYTES, is_interfile, read_interfile
from recon_kit.io.raw import is_twix, read_twix
from recon_kit.io.stacks import PER_SLICE
from recon_kit.io.text import decode, read_text

PathLike = str | os.PathLike[str]

MAX_BYTES = 2**31  # of a gzipped file, once unpacked
START = 1024  # bytes, enough to tell the formats apart
HDF5 = b"\x89HDF"

TO_ISMRMRD = "Convert it to ISMRMRD"
TO_NIFTI = "Convert it to a single NIfTI file (.nii)"
TO_SINOGRAM = "Bin it into an Interfile sinogram, as with STIR"

# These formats are refused by name. Each entry has what it is and what to do, and then patterns
# for its first bytes and for its name.
UNREAD = [
    ("a pickle, which could run code", "Save the array as .npy", rb"\x80[\x02-\x05]", r".*\.pkl"),
    ("a GE P-file", TO_ISMRMRD, None, r".*\.7"),
    ("Philips raw data", TO_ISMRMRD, None, r".*\.(lab|sin|cpx)"),
    ("Bruker or Varian raw data", TO_ISMRMRD, rb"##TITLE=", r"fid|ser|rawdata\.job\d+|.*\.fid"),
    ("an MR Solutions file or an ISMRMRD stream", f"{TO_ISMRMRD} in HDF5", None, r".*\.mrd"),
    ("an MRD 2 or PETSIRD stream", "Export its arrays", rb"yardl", None),
    ("a Pulseq sequence", "Open the scanner's raw file", rb"# Pulseq", None),
    ("a Philips PAR/REC image", TO_NIFTI, rb"# === DATA DESCRIPTION", r".*\.rec"),
    ("Analyze, or NIfTI in two files", TO_NIFTI, rb"\x5c\x01\0\0|\0\0\x01\x5c", r".*\.img"),
    ("an ECAT file", "Convert it to Interfile, as with STIR", rb"MATRIX\d", None),
    ("an NRRD image", TO_NIFTI, rb"NRRD0", None),
    ("a MetaImage", TO_NIFTI, rb"(ObjectType|NDims) *=", None),
    ("MINC or NetCDF", TO_NIFTI, rb"CDF[\x01\x02]", None),
    ("a FreeSurfer image", TO_NIFTI, None, r".*\.mg[hz]"),
    ("list-mode data", TO_SINOGRAM, rb"root\0", r".*\.(l|lm|bf|blf|ptd|lmf)"),
    ("the data of an Interfile header", "Open the header (.hv or .hs)", None, r".*\.[vs]"),
    ("bare numbers, or Philips raw data", "Save it as .npy or ISMRMRD", None, r".*\.(raw|data)"),
]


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
            return read_npy(source, choice)
        if start.startswith(b"PK"):
            return read_npz(source, choice)
        if HDF5 in (start[:4], start[512:516]):
            return read_hdf5(source, choice, is_matlab=start[:4] != HDF5)
        if start.startswith(b"MATLAB") or file.suffix.lower() == ".mat":
            return read_mat(source, choice)
        if is_nifti(start):
            return read_nifti(source)
        if is_twix(start):
            return read_twix(source, choice)
        if is_interfile(_start(source, MAX_HEADER_BYTES)):
            return read_interfile(source, file, choice)
        if is_dicom(start):
            return read_dicom([(file.name, source)], choice)
        if start.startswith(PICTURE_STARTS) or (start[:2] == b"BM" and b"\0" in start):
            return read_picture(source)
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


def _refuse_by_name(file: Path, start: bytes, is_text: bool) -> None:
    """A table of numbers may have any name, so only the first bytes of a text file count."""
    by_start = [row for row in UNREAD if row[2] and re.match(row[2], start)]
    by_name = [row for row in UNREAD if row[3] and re.fullmatch(row[3], file.name, re.I)]
    for what, advice, *_ in by_start if is_text else by_start + by_name:
        raise ValueError(f"it is {what}, and is not read. {advice}.")


def locate(given: PathLike, data_file: Path) -> tuple[Path, str | None]:
    """The file and the variable that FILE, FILE:NAME, or a NAME in the data's file stands for."""
    text = os.fspath(given)
    file, _, name = text.rpartition(":")
    if Path(text).exists() or Path(f"{text}.cfl").exists():
        return Path(text), None
    if file and Path(file).exists():
        return Path(file), name
    is_name = not Path(text).suffix and not Path(text).is_absolute() and data_file.is_file()
    return (data_file, Path(text).as_posix()) if is_name else (Path(text), None)


def from_files(given: dict[str, Any], data_file: Path) -> dict[str, Any]:
    """The options, with the :class:`Contents` of each that names a file or a variable."""
    options = dict(given)
    for name, value in given.items():
        if isinstance(value, str | os.PathLike) and name != "noise":  # That one names a kind.
            file, variable = locate(value, data_file)
            with naming(f"{file} for the {name}"):
                options[name] = read(file, Choice(variable, (), False, name, name in PER_SLICE))
            if file == data_file and variable and options[name].variable is None:
                raise FileNotFoundError(f"There is no file {os.fspath(value)!r} for the {name}.")
    return options
