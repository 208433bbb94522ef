"""ISMRMRD: raw MRI data in HDF5, and the XML header that fastMRI's files have too."""

import math
from functools import partial
from typing import Any
from xml.etree import ElementTree

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Contents
from recon_kit.io.readouts import MAX_READOUTS, Encoding, Readout, gridded, library, unsupported

NOT_IMAGING = (
    "NAVIGATION_DATA",
    "PHASECORR_DATA",
    "HPFEEDBACK_DATA",
    "RTFEEDBACK_DATA",
    "DUMMYSCAN_DATA",
    "SURFACECOILCORRECTIONSCAN_DATA",
    "PHASE_STABILIZATION",
    "PHASE_STABILIZATION_REFERENCE",
)
ROLES = {
    "NOISE_MEASUREMENT": "noise",
    "PARALLEL_CALIBRATION_AND_IMAGING": "both",
    "PARALLEL_CALIBRATION": "calibration",
}
COUNTERS = ("contrast", "phase", "repetition", "set")


def parse_header(dataset: Any) -> ElementTree.Element:
    """Not by ismrmrd's parser, which refuses any element that its own version lacks."""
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


def read_ismrmrd(table: Any, xml: Any, variable: str | None) -> Contents:
    """``table`` is the HDF5 dataset of acquisitions, and ``xml`` that of the header."""
    ismrmrd, header = library("ismrmrd", "ISMRMRD"), parse_header(xml)
    if (trajectory := _text(header, "trajectory") or "cartesian") != "cartesian":
        raise unsupported(f"a scan whose trajectory is {trajectory[:20]!r}")
    if _text(header, "parallelImaging/multiband/multiband_factor") not in ("", "1"):
        raise unsupported("simultaneous slices (multiband)")
    if table.size > MAX_READOUTS:
        raise ValueError(f"it has {table.size:,} readouts; the limit is {MAX_READOUTS:,}.")

    def load(index: int, shape: tuple[int, int]) -> Array:
        return table[index]["data"].astype("<f4").view("<c8").reshape(shape)

    def has(head: Any, flag: str) -> bool:
        return head.is_flag_set(getattr(ismrmrd, f"ACQ_IS_{flag}"))

    stored = table.fields("head")[:].astype(ismrmrd.hdf5.acquisition_header_dtype)
    heads = [ismrmrd.AcquisitionHeader.from_buffer_copy(each.tobytes()) for each in stored]
    readouts = []
    for index, head in enumerate(heads):
        if any(has(head, flag) for flag in NOT_IMAGING):
            continue
        role = next((role for flag, role in ROLES.items() if has(head, flag)), "image")
        if role != "noise" and head.idx.kspace_encode_step_2:
            raise unsupported("a 3-D scan")
        if role == "image" and head.encoding_space_ref:
            raise unsupported("several encoding spaces")
        shape = (head.active_channels, head.number_of_samples)
        readouts.append(
            Readout(
                role,
                shape,
                partial(load, index, shape),
                discard=(head.discard_pre, head.discard_post),
                centre=head.center_sample,
                line=head.idx.kspace_encode_step_1,
                slice=head.idx.slice,
                volume=tuple((name, getattr(head.idx, name)) for name in COUNTERS),
                is_reversed=has(head, "REVERSE"),
                position=tuple(head.position),
                dwell=head.sample_time_us,
            )
        )
    return gridded(readouts, read_encoding(header), variable, "ISMRMRD")


def _text(header: ElementTree.Element, path: str) -> str:
    steps = ["encoding", *path.split("/")]
    return header.findtext("/".join(f"{{*}}{step}" for step in steps), "").strip()
