"""ISMRMRD: raw MRI data in HDF5, and the XML header that fastMRI's files have too."""

import math
from typing import Any
from xml.etree import ElementTree

import numpy as np

from recon_kit.io.contents import Choice, Contents
from recon_kit.io.readouts import MAX_READOUTS, Encoding, Readout, gridded, library, unsupported
from recon_kit.io.warning import warn

NOT_IMAGING = (
    "NAVIGATION_DATA",
    "PHASECORR_DATA",
    "HPFEEDBACK_DATA",
    "RTFEEDBACK_DATA",
    "DUMMYSCAN_DATA",
    "PHASE_STABILIZATION",
    "PHASE_STABILIZATION_REFERENCE",
)
ROLES = {
    "NOISE_MEASUREMENT": "noise",
    "PARALLEL_CALIBRATION_AND_IMAGING": "both",
    "PARALLEL_CALIBRATION": "calibration",
    "SURFACECOILCORRECTIONSCAN_DATA": "flagged",
}
COUNTERS = ("contrast", "phase", "repetition", "set")


def parse_header(dataset: Any) -> ElementTree.Element:
    """The parser of ismrmrd is not used, since it refuses elements that its version lacks."""
    if dataset.size != 1:
        raise ValueError("its ISMRMRD header is not one text.")
    return ElementTree.fromstring(np.asarray(dataset[()]).item())


def number(header: ElementTree.Element, path: str) -> float:
    """A value of the first encoding; 0 if it is not there."""
    value = float(_text(header, path) or 0)
    if not 0 <= value < math.inf:
        raise ValueError(f"its header gives {path} as {value}.")
    return value


def read_encoding(header: ElementTree.Element) -> Encoding:
    def pair(path: str) -> Any:
        return tuple(number(header, f"{path}/{axis}") for axis in "xy")

    matrix, encoded = pair("encodedSpace/matrixSize"), pair("encodedSpace/fieldOfView_mm")
    whole, wanted = encoded, pair("reconSpace/fieldOfView_mm")
    if not all(whole + wanted):
        whole, wanted = matrix, pair("reconSpace/matrixSize")
    kept: Any = tuple(min(a / b, 1) if a and b else 1 for a, b in zip(wanted, whole, strict=True))
    return Encoding(
        (int(matrix[0]), int(matrix[1])),
        encoded,
        kept,
        number(header, "reconSpace/fieldOfView_mm/z"),
        int(number(header, "encodingLimits/kspace_encoding_step_1/center")),
        _text(header, "parallelImaging/calibrationMode") in ("separate", "external"),
    )


def read_ismrmrd(table: Any, xml: Any, choice: Choice) -> Contents:
    """``table`` is the HDF5 dataset of acquisitions, and ``xml`` that of the header."""
    ismrmrd, header = library("ismrmrd", "ISMRMRD"), parse_header(xml)
    if (trajectory := _text(header, "trajectory") or "cartesian") != "cartesian":
        raise unsupported(f"a scan whose trajectory is {trajectory[:20]!r}")
    if _text(header, "parallelImaging/multiband/multiband_factor") not in ("", "1"):
        raise unsupported("simultaneous slices (multiband)")
    if table.size > MAX_READOUTS:
        raise ValueError(f"it has {table.size:,} readouts; the limit is {MAX_READOUTS:,}.")

    def has(head: Any, flag: str) -> bool:
        return head.is_flag_set(getattr(ismrmrd, f"ACQ_IS_{flag}"))

    encoding, readouts, has_prescan = read_encoding(header), [], False
    # A Siemens scanner's directions suit a forward Fourier transform, and we use the inverse one.
    sign = -1 if "siemens" in header.findtext(".//{*}systemVendor", "").lower() else 1
    for row in (row for at in range(0, len(table), 256) for row in table[at : at + 256]):
        stored = np.array(row["head"]).astype(ismrmrd.hdf5.acquisition_header_dtype)
        head = ismrmrd.AcquisitionHeader.from_buffer_copy(stored.tobytes())
        if any(has(head, flag) for flag in NOT_IMAGING):
            continue
        role = next((role for flag, role in ROLES.items() if has(head, flag)), "image")
        if role == "flagged" and head.idx.kspace_encode_step_2:
            has_prescan = True
        elif role != "noise" and head.idx.kspace_encode_step_2:
            raise unsupported("a 3-D scan")
        if role in ("calibration", "both") and head.encoding_space_ref:
            _check_calibration_space(header, head.encoding_space_ref)
            role, encoding = "calibration", encoding._replace(separate_calibration=True)
        if role == "image" and head.encoding_space_ref:
            raise unsupported("imaging lines in several encoding spaces")
        shape = (head.active_channels, head.number_of_samples)
        if not 0 < 2 * math.prod(shape) == row["data"].size:
            raise ValueError(
                f"a readout has {row['data'].size // 2} values, but its header gives {shape[0]}"
                f" active_channels and {shape[1]} number_of_samples. Write it again with both."
            )
        directions = (*head.read_dir, *head.phase_dir, *head.slice_dir)
        readouts.append(
            Readout(
                role,
                row["data"].astype("<f4", copy=False).view("<c8").reshape(shape),
                discard=(head.discard_pre, head.discard_post),
                centre=head.center_sample,
                line=head.idx.kspace_encode_step_1,
                slice=head.idx.slice,
                volume=tuple((name, getattr(head.idx, name)) for name in COUNTERS),
                is_reversed=has(head, "REVERSE"),
                position=tuple(head.position),
                directions=tuple(sign * each for each in directions),
                dwell=head.sample_time_us,
            )
        )
    return gridded(readouts if has_prescan else _unflagged(readouts), encoding, choice, "ISMRMRD")


def _check_calibration_space(header: ElementTree.Element, space: int) -> None:
    views = [
        [float(each.findtext(f"{{*}}{axis}", "0")) for axis in "xy"]
        for each in header.findall("{*}encoding/{*}encodedSpace/{*}fieldOfView_mm")
    ]
    if space < len(views) and not np.allclose(views[space], views[0], rtol=0.02):
        raise unsupported("calibration lines in a second encoding space with another field of view")


def _unflagged(readouts: list[Readout]) -> list[Readout]:
    """siemens_to_ismrmrd flags imaging lines that have another gain as a surface-coil scan."""
    flagged, imaging = ([r for r in readouts if r.role == role] for role in ("flagged", "image"))
    taken = {(each.volume, each.slice, each.line) for each in imaging}
    missing = [each for each in flagged if (each.volume, each.slice, each.line) not in taken]
    shapes = {each.samples.shape for each in flagged + imaging}
    if not missing or len(shapes) > 1:
        return readouts
    warn(
        f"{len(missing)} lines are flagged as a surface-coil scan, but they fill gaps in k-space,"
        " so they were used as imaging lines. If their receiver gain differs, the image is wrong."
    )
    return readouts + [each._replace(role="image") for each in missing]


def _text(header: ElementTree.Element, path: str) -> str:
    steps = ["encoding", *path.split("/")]
    return header.findtext("/".join(f"{{*}}{step}" for step in steps), "").strip()
