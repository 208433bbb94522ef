"""Formats that users bring and that we do not read, so that each is refused by its name."""

import re
from pathlib import Path

TO_ISMRMRD = "Convert it to ISMRMRD"
TO_NIFTI = "Convert it to a single NIfTI file (.nii)"
TO_SINOGRAM = "Bin it into an Interfile sinogram, as with STIR"

# (what it is, what to do): patterns for its first bytes, and for its name
FORMATS: dict[tuple[str, str], tuple[bytes | None, str | None]] = {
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


def refuse_by_name(file: Path, start: bytes, is_text: bool) -> None:
    """A table of numbers may have any name, so only the first bytes of a text file count."""
    by_start = [key for key, (mark, _) in FORMATS.items() if mark and re.match(mark, start)]
    by_name = [
        key for key, (_, name) in FORMATS.items() if name and re.fullmatch(name, file.name, re.I)
    ]
    for what, advice in by_start if is_text else by_start + by_name:
        raise ValueError(f"it is {what}, and is not read. {advice}.")
