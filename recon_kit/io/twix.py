"""Siemens raw data (twix, ``meas_….dat``), from VB to XA.

twixtools decodes the readouts. Its ``read_twix`` is not used, because it trusts the file: it
never ends on an empty block, and one index in the protocol can ask for any amount of memory.
"""

import io
import math
import re
import struct
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import IO, Any

import numpy as np
from scipy.spatial.transform import Rotation

from recon_kit.io.contents import Choice, Contents
from recon_kit.io.readouts import MAX_READOUTS, Encoding, Readout, gridded, library, unsupported
from recon_kit.io.warning import warn

MAX_PROTOCOL_BYTES = 2**26
SMALLEST_BLOCK = 128  # bytes
NOISE_READOUT_NS = 7_680_000  # within a scan, noise is measured at 130 Hz per pixel
NOT_IMAGING = (
    "SYNCDATA",
    "RTFEEDBACK",
    "HPFEEDBACK",
    "PHASCOR",
    "PHASESTABSCAN",
    "REFPHASESTABSCAN",
    "RETRO_DUMMYSCAN",
    "noname60",
)
ROLES = {"NOISEADJSCAN": "noise", "PATREFANDIMASCAN": "both", "PATREFSCAN": "calibration"}
COUNTERS = {"echo": "Eco", "phase": "Phs", "repetition": "Rep", "set": "Set"} | {
    name: name for name in ("Ida", "Idb", "Idc", "Idd", "Ide")
}
PULSEQ = re.compile(r"\ntSequenceFileName[^\n]{0,99}pulseq", re.I)
# In every other mode, the reference lines are part of the scan itself.
SEPARATE_REFERENCE_MODES = (0x04, 0x08)
TRAJECTORIES = {2: "a radial scan", 4: "a spiral scan", 8: "a BLADE scan"}


def is_twix(start: bytes) -> bool:
    """Since VD, a table of up to 64 measurements comes first. Before, the protocol did."""
    mark, count, offset = struct.unpack("<II8xQ", start[:24].ljust(24))
    return (mark == 0 and 0 < count <= 64 and offset == 10240) or start[8:15] == b"Config\0"


def read_twix(source: IO[bytes], choice: Choice) -> Contents:
    """The last measurement is the scan. Those before it are adjustments, and may hold the noise."""
    twixtools = library("twixtools", "Siemens twix")
    size = source.seek(0, io.SEEK_END)
    source.seek(0)
    layout = twixtools.hdr_def.MultiRaidFileHeader
    start = source.read(layout.itemsize)
    is_new, spans = start[:4] == bytes(4), [(0, size)]
    if is_new:
        table = np.frombuffer(start, layout)[0]
        entries = table["entry"][: table["hdr"]["count_"]][["off_", "len_"]].tolist()
        spans = [(offset, min(offset + (length or size), size)) for offset, length in entries]
    readouts: list[Readout] = []
    for offset, end in spans:
        source.seek(offset)
        length = int.from_bytes(source.read(4), "little")
        if not 4 <= length <= min(end - offset, MAX_PROTOCOL_BYTES):
            raise ValueError(f"it is truncated or damaged: its protocol claims {length:,} bytes.")
        protocol = source.read(length - 4).decode("latin-1")
        blocks = list(_blocks(partial(twixtools.mdb.Mdb, source, is_new), source, end))
        dwell = _value(protocol, "sRXSPEC.alDwellTime[0]")
        readouts = [each for each in readouts if each.role == "noise"]
        is_scan = offset == spans[-1][0]
        readouts += [_readout(b, dwell, is_scan) for b in blocks if is_scan or _role(b) == "noise"]
    imaging = [block for block in blocks if _role(block) in ("image", "both")]
    if any(block.mdh.Counter.Par for block in imaging):
        raise unsupported("a 3-D scan")
    if any(block.is_flag_set("SLICE_ACCEL_REFSCAN") for block in blocks):
        raise unsupported("simultaneous slices (multiband)")
    encoding = _encoding(protocol, imaging[0].mdh.CenterLin if imaging else 0)
    if PULSEQ.search(protocol):  # Such a sequence chooses the axes of its gradients itself.
        readouts = [each._replace(directions=(0,) * 9) for each in readouts]
    return gridded(readouts, encoding, choice, "Siemens twix")


def _blocks(read_block: Any, source: IO[bytes], end: int) -> Iterator[Any]:
    at = source.tell()
    for _ in range(MAX_READOUTS):
        if at + SMALLEST_BLOCK > end:
            break
        source.seek(at)
        try:
            with np.errstate(over="raise"):
                block = read_block()
                length = int(block.dma_len)
        except (ValueError, FloatingPointError):
            break
        if block.is_flag_set("ACQEND"):
            return
        at += length
        if length < SMALLEST_BLOCK or at > end:
            break
        if not any(map(block.is_flag_set, NOT_IMAGING)):
            yield block
    else:
        raise ValueError(f"it has more readouts than the limit of {MAX_READOUTS:,}.")
    raise ValueError("it is truncated or damaged: its readouts stop before the end of the scan.")


def _role(block: Any) -> str:
    return next((role for flag, role in ROLES.items() if block.is_flag_set(flag)), "image")


def _readout(block: Any, dwell: float, is_scan: bool) -> Readout:
    head, place = block.mdh, block.mdh.SliceData.SlicePos
    if is_scan and _role(block) == "noise":
        dwell = NOISE_READOUT_NS / max(head.SamplesInScan, 1)
    return Readout(
        _role(block),
        block.data,
        discard=(head.CutOff.Pre, head.CutOff.Post),
        centre=head.CenterCol,
        line=head.Counter.Lin,
        slice=head.Counter.Sli,
        volume=tuple((name, getattr(head.Counter, field)) for name, field in COUNTERS.items()),
        is_reversed=block.is_flag_set("REFLECT"),
        position=(place.Sag, place.Cor, place.Tra),
        directions=_directions(*head.SliceData.Quaternion),
        dwell=dwell,
    )


@lru_cache
def _directions(w: float, x: float, y: float, z: float) -> tuple[float, ...]:
    """Siemens' directions suit a forward Fourier transform. The inverse one reverses them."""
    if not 0.9 < math.hypot(w, x, y, z) < 1.1:
        return (0,) * 9
    phase, read, normal = Rotation.from_quat([x, y, z, w]).as_matrix().T
    return (*-read, *-phase, *normal)


def _value(protocol: str, name: str, default: float = 0) -> float:
    """The protocol has lines of ``name = number``, and leaves out those that are 0."""
    digits = r"(0x[0-9a-f]{1,8}|\d{1,9}(?:\.\d{0,20})?)"
    found = re.search(rf"\n{re.escape(name)}[ \t]*=[ \t]*{digits}", protocol)
    return default if not found else int(found[1], 16) if "x" in found[1] else float(found[1])


def _encoding(protocol: str, centre_line: int) -> Encoding:
    value = partial(_value, protocol)
    if (trajectory := int(value("sKSpace.ucTrajectory", 1))) != 1:
        raise unsupported(TRAJECTORIES.get(trajectory, "a non-Cartesian scan"))
    size = [value(f"sSliceArray.asSlice[0].d{name}") for name in ("ReadoutFOV", "PhaseFOV")]
    thickness = value("sSliceArray.asSlice[0].dThickness")
    if PULSEQ.search(protocol):
        warn(
            "A Pulseq sequence does not describe itself in the twix file. Its readouts were taken"
            " as Cartesian lines without oversampling, in the protocol's field of view"
            f" ({size[0]:g}×{size[1]:g} mm)."
        )
        return Encoding((0, 0), (size[0], size[1]), (1, 1), thickness, 0)
    factor = re.search(r'"flReadoutOSFactor">\s*{\s*(?:<Precision> \d+\s+)?([1-9]\.\d+)', protocol)
    down = float(factor[1]) if factor else 2.0
    base, lines = value("sKSpace.lBaseResolution"), value("sKSpace.lPhaseEncodingLines")
    # The lines beyond those that the field of view needs are phase oversampling.
    needed = base * value("sKSpace.dPhaseResolution", 1) * size[1] / (size[0] or 1)
    across = lines / needed if needed and lines > needed + 2 else 1
    return Encoding(
        (round(base * down), max(int(lines), 2 * centre_line)),
        (size[0] * down, size[1] * across),
        (1 / down, 1 / across),
        thickness,
        centre_line,
        separate_calibration=value("sPat.ucRefScanMode") in SEPARATE_REFERENCE_MODES,
    )
