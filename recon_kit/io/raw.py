"""Raw MRI files, ISMRMRD and Siemens twix. Both list readouts, which are put on their grid.

twixtools decodes the readouts. Its ``read_twix`` is not used, because it trusts the file: it
never ends on an empty block, and one index in the protocol can ask for any amount of memory.
"""

import io
import math
import re
import struct
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from importlib import import_module
from operator import attrgetter
from typing import IO, Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from recon_kit.arrays import Array
from recon_kit.io.contents import (
    Choice,
    Contents,
    Geometry,
    check_claim,
    from_lps,
    grouped,
    one_of,
    slice_step,
    warn,
)
from recon_kit.io.stacks import Stack
from recon_kit.physics.mri.coils import MAX_COILS

MAX_READOUTS = 2**20
MAX_NOISE_READOUTS = 256
CENTRAL_LINES = 6  # A frame that lacks one of these cannot calibrate itself.

ISMRMRD_NOT_IMAGING = (
    "NAVIGATION_DATA",
    "PHASECORR_DATA",
    "HPFEEDBACK_DATA",
    "RTFEEDBACK_DATA",
    "DUMMYSCAN_DATA",
    "PHASE_STABILIZATION",
    "PHASE_STABILIZATION_REFERENCE",
)
ISMRMRD_ROLES = {
    "NOISE_MEASUREMENT": "noise",
    "PARALLEL_CALIBRATION_AND_IMAGING": "both",
    "PARALLEL_CALIBRATION": "calibration",
    "SURFACECOILCORRECTIONSCAN_DATA": "flagged",
}
ISMRMRD_COUNTERS = ("contrast", "phase", "repetition", "set")

MAX_PROTOCOL_BYTES = 2**26
SMALLEST_BLOCK = 128  # bytes
NOISE_READOUT_NS = 7_680_000  # within a scan, noise is measured at 130 Hz per pixel
TWIX_NOT_IMAGING = (
    "SYNCDATA",
    "RTFEEDBACK",
    "HPFEEDBACK",
    "PHASCOR",
    "PHASESTABSCAN",
    "REFPHASESTABSCAN",
    "RETRO_DUMMYSCAN",
    "noname60",
)
TWIX_ROLES = {"NOISEADJSCAN": "noise", "PATREFANDIMASCAN": "both", "PATREFSCAN": "calibration"}
TWIX_COUNTERS = {"echo": "Eco", "phase": "Phs", "repetition": "Rep", "set": "Set"} | {
    name: name for name in ("Ida", "Idb", "Idc", "Idd", "Ide")
}
PULSEQ = re.compile(r"\ntSequenceFileName[^\n]{0,99}pulseq", re.I)
# In every other mode, the reference lines are part of the scan itself.
SEPARATE_REFERENCE_MODES = (0x04, 0x08)
TRAJECTORIES = {2: "a radial scan", 4: "a spiral scan", 8: "a BLADE scan"}


class Readout(NamedTuple):
    """One line of k-space."""

    role: str  # "image", "calibration", "both", "noise" or "flagged"
    samples: Array  # (coils, samples)
    discard: tuple[int, int]  # samples at its start and its end
    centre: int  # the sample at the echo; 0 if unknown
    line: int
    slice: int
    volume: tuple[tuple[str, int], ...]  # its echo first, then its repetition and so on
    is_reversed: bool
    position: tuple[float, ...]  # of its slice's centre, in mm along DICOM's axes
    directions: tuple[float, ...]  # of the image's rows, columns and slices; zeros if unknown
    dwell: float  # the time for each sample; 0 if unknown


class Encoding(NamedTuple):
    """What a header says about the grid. Pairs are (readout, phase encoding), and 0 is unknown."""

    matrix: tuple[int, int]
    field_of_view: tuple[float, float]  # in mm, with the oversampling
    kept: tuple[float, float]  # the fraction of that which is not oversampling
    thickness: float
    centre_line: int
    separate_calibration: bool = False  # from a scan of its own, whose contrast may differ

    def spacing(self, shape: Sequence[int]) -> tuple[float, ...]:
        """The voxel size, once k-space of this ``shape`` is transformed."""
        plane = tuple(size / side for size, side in zip(self.field_of_view, shape, strict=True))
        return () if min(plane) <= 0 else (*plane, self.thickness) if self.thickness else plane


def library(name: str, format: str) -> Any:
    try:
        with warnings.catch_warnings():  # importing ismrmrd changes the warning filters
            return import_module(name)
    except ImportError:
        raise ImportError(f"Reading {format} files needs {name}. Run: pip install {name}") from None


def unsupported(what: str) -> ValueError:
    return ValueError(
        f"it holds {what}, and only Cartesian 2-D scans are read from raw files. Export its"
        " k-space as an array, with a trajectory if it has one."
    )


def gridded(readouts: list[Readout], encoding: Encoding, choice: Choice, format: str) -> Contents:
    """K-space with the readout down the rows, and its slices in spatial order."""
    lines = [each for each in readouts if each.role in ("image", "both")]
    # With interleaved calibration, some converters flag every line as calibration.
    lines = lines or [each for each in readouts if each.role == "calibration"]
    if not lines:
        raise ValueError("it holds no imaging readouts, only noise or adjustments.")
    by_slice = grouped(lines, attrgetter("slice"))
    by_place = grouped(lines, attrgetter("volume", "slice"))
    volumes, counts = _chosen_volumes(lines, choice)
    lines = [each for each in lines if each.volume in volumes]
    coils = len(lines[0].samples)
    if len({each.line for each in lines}) < 2:
        raise unsupported("no phase encoding (spectroscopy, or a sequence that labels no lines)")
    if any(len({each.is_reversed for each in own}) > 1 for own in by_place.values()):
        raise unsupported("echo-planar (EPI) readouts")
    if coils > MAX_COILS or any(len(each.samples) != coils for each in lines):
        raise ValueError(f"its readouts must all have the same coils, {MAX_COILS} at most.")
    usable = [each for each in readouts if len(each.samples) == coils]
    calibrating = [each for each in usable if each.role in ("calibration", "both")]
    references = grouped(calibrating, attrgetter("slice"))
    is_separate = encoding.separate_calibration or any(
        each.samples.shape != lines[0].samples.shape for each in calibrating
    )
    embedded = [] if is_separate else calibrating
    count = max(each.line for each in lines + embedded) + 1
    rows = max(encoding.matrix[0], *(each.samples.shape[1] - sum(each.discard) for each in lines))
    shape = (coils, rows, max(encoding.matrix[1], count))
    check_claim(shape)
    left = _start(shape[2], count, encoding.centre_line)
    slices, geometry = _placed(lines, encoding, shape[1:])
    places = [(volume, number) for volume in volumes for number in slices]

    def own_lines(place: int) -> list[Readout]:
        volume, number = places[place]
        own = by_place.get((volume, number), [])
        taken = {each.line for each in own}
        extra = [] if is_separate else references.get(number, [])
        return own + [each for each in extra if each.volume == volume and each.line not in taken]

    def calibration(place: int) -> Array:
        """The lines that give the sensitivities; none if the slice's own lines will do."""
        volume, number = places[place]
        block, start = references.get(number, []), left
        centre = range(shape[2] // 2 - CENTRAL_LINES // 2, shape[2] // 2 + CENTRAL_LINES // 2)
        if is_separate and block:
            block = [each for each in block if each.volume == volume] or block
            first, last = (end(each.line for each in block) for end in (min, max))
            start = _start(shape[2], last - first + 1, 0) - first
        elif {left + each.line for each in own_lines(place)} >= set(centre):
            block = []
        else:  # The other frames of this echo fill the centre, as with interleaved calibration.
            block = block + [r for r in by_slice[number] if r.volume[0] == volume[0]]
        return _filled(block, shape, start, most=1)

    options: dict[str, Any] = {}
    crop = tuple(max(round(n * kept), 1) for n, kept in zip(shape[1:], encoding.kept, strict=True))
    if crop != shape[1:]:
        options["crop"] = crop
    if noise := [each for each in usable if each.role == "noise"][-MAX_NOISE_READOUTS:]:
        dwell = lines[0].dwell  # The noise is scaled to the bandwidth of the imaging lines.
        gains = [each.dwell / dwell if each.dwell > 0 and dwell > 0 else 1 for each in noise]
        pairs = zip(noise, gains, strict=True)
        options["noise_scan"] = np.hstack([each.samples * gain**0.5 for each, gain in pairs])
    counts = (*counts, len(slices))
    may_pool = len(by_place) > len(by_slice) or bool(references)
    may_pool &= not (choice.as_series and len(volumes) > 1)
    if coils > 1 and (may_pool or (is_separate and references)):
        options["calibration"] = Stack(counts, shape, calibration)
    kspace = Stack(counts, shape, lambda place: _filled(own_lines(place), shape, left))
    return Contents(kspace, format, ("coils", "rows", "cols"), "kspace", options, geometry=geometry)


def _chosen_volumes(lines: list[Readout], choice: Choice) -> tuple[list[Any], tuple[int, ...]]:
    """The volumes, and the numbers of echoes and frames. Every other counter counts as a frame."""
    keys = sorted({each.volume for each in lines})
    if choice.variable is None and choice.all_frames:
        echoes, frames = sorted({key[0] for key in keys}), sorted({key[1:] for key in keys})
        check_claim((len(echoes) * len(frames),))
        return [(echo, *frame) for echo in echoes for frame in frames], (len(echoes), len(frames))
    shared = set(keys[0]).intersection(*keys)
    names = [", ".join(f"{name} {n}" for name, n in key if (name, n) not in shared) for key in keys]
    return [keys[one_of(names, choice.variable, "volumes")]], (1, 1)


def _placed(
    lines: list[Readout], encoding: Encoding, plane: Sequence[int]
) -> tuple[list[int], Geometry]:
    """The slices' numbers in spatial order, which is often not the order of measurement."""
    heads = dict(sorted({each.slice: each for each in lines}.items()))
    numbers, spacing = list(heads), encoding.spacing(plane)
    positions = np.array([each.position for each in heads.values()])
    directions = np.reshape([each.directions for each in heads.values()], (-1, 3, 3))
    down, across, _ = directions[0]
    step = np.cross(down, across) * (encoding.thickness or 1)
    if np.ptp(directions, axis=0).max() > 0.01:
        warn("The slices are not parallel, so they do not form one volume.")
        return numbers, Geometry(spacing)
    along = positions[:, np.ptp(positions, axis=0).argmax()]
    if len(np.unique(along)) == len(along) > 1:
        numbers, positions = [numbers[at] for at in along.argsort()], positions[along.argsort()]
        step = slice_step(positions)
        spacing = spacing and (*spacing[:2], float(np.linalg.norm(step)))
    if not spacing or not step.any() or not down.any():
        return numbers, Geometry(spacing)
    down, across = down * spacing[0], across * spacing[1]
    first = positions[0] - plane[0] // 2 * down - plane[1] // 2 * across
    return numbers, from_lps(down, across, step, first)


def _filled(lines: list[Readout], shape: Sequence[int], left: int, most: int = 64) -> Array:
    """(averages, coils, rows, cols). A line that is measured again goes to the next average."""
    averages = min(max(Counter(each.line for each in lines).values(), default=1), most)
    check_claim((averages, *shape))
    kspace, seen = np.zeros((averages, *shape), np.complex64), Counter[int]()
    for each in lines:
        first, last = each.discard
        samples = each.samples[:, first : each.samples.shape[1] - last]
        length, centre = samples.shape[1], each.centre - first
        if each.is_reversed:
            samples, centre = samples[:, ::-1], length - 1 - centre
        top = _start(shape[1], length, centre if each.centre else 0)
        if seen[each.line] < averages and 0 <= left + each.line < shape[2]:
            kspace[seen[each.line], :, top : top + length, left + each.line] = samples
        seen[each.line] += 1
    return kspace


def _start(side: int, count: int, centre: int) -> int:
    """Where ``count`` samples begin, so that their ``centre`` is as near the middle as possible."""
    return min(max(side // 2 - (centre or count // 2), 0), side - count)


def parse_header(dataset: Any) -> ElementTree.Element:
    """The parser of ismrmrd is not used, since it refuses elements that its version lacks."""
    if dataset.size != 1:
        raise ValueError("its ISMRMRD header is not one text.")
    return ElementTree.fromstring(np.asarray(dataset[()]).item())


def xml_number(header: ElementTree.Element, path: str) -> float:
    """A value of the first encoding; 0 if it is not there."""
    value = float(_xml_text(header, path) or 0)
    if not 0 <= value < math.inf:
        raise ValueError(f"its header gives {path} as {value}.")
    return value


def read_encoding(header: ElementTree.Element) -> Encoding:
    def pair(path: str) -> Any:
        return tuple(xml_number(header, f"{path}/{axis}") for axis in "xy")

    matrix, encoded = pair("encodedSpace/matrixSize"), pair("encodedSpace/fieldOfView_mm")
    whole, wanted = encoded, pair("reconSpace/fieldOfView_mm")
    if not all(whole + wanted):
        whole, wanted = matrix, pair("reconSpace/matrixSize")
    kept: Any = tuple(min(a / b, 1) if a and b else 1 for a, b in zip(wanted, whole, strict=True))
    return Encoding(
        (int(matrix[0]), int(matrix[1])),
        encoded,
        kept,
        xml_number(header, "reconSpace/fieldOfView_mm/z"),
        int(xml_number(header, "encodingLimits/kspace_encoding_step_1/center")),
        _xml_text(header, "parallelImaging/calibrationMode") in ("separate", "external"),
    )


def read_ismrmrd(table: Any, xml: Any, choice: Choice) -> Contents:
    """``table`` is the HDF5 dataset of acquisitions, and ``xml`` that of the header."""
    ismrmrd, header = library("ismrmrd", "ISMRMRD"), parse_header(xml)
    if (trajectory := _xml_text(header, "trajectory") or "cartesian") != "cartesian":
        raise unsupported(f"a scan whose trajectory is {trajectory[:20]!r}")
    if _xml_text(header, "parallelImaging/multiband/multiband_factor") not in ("", "1"):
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
        if any(has(head, flag) for flag in ISMRMRD_NOT_IMAGING):
            continue
        role = next((role for flag, role in ISMRMRD_ROLES.items() if has(head, flag)), "image")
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
                volume=tuple((name, getattr(head.idx, name)) for name in ISMRMRD_COUNTERS),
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


def _xml_text(header: ElementTree.Element, path: str) -> str:
    steps = ["encoding", *path.split("/")]
    return header.findtext("/".join(f"{{*}}{step}" for step in steps), "").strip()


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
        blocks = list(_twix_blocks(partial(twixtools.mdb.Mdb, source, is_new), source, end))
        dwell = _protocol_value(protocol, "sRXSPEC.alDwellTime[0]")
        readouts = [each for each in readouts if each.role == "noise"]
        is_scan = offset == spans[-1][0]
        wanted = (block for block in blocks if is_scan or _twix_role(block) == "noise")
        readouts += [_twix_readout(block, dwell, is_scan) for block in wanted]
    imaging = [block for block in blocks if _twix_role(block) in ("image", "both")]
    if any(block.mdh.Counter.Par for block in imaging):
        raise unsupported("a 3-D scan")
    if any(block.is_flag_set("SLICE_ACCEL_REFSCAN") for block in blocks):
        raise unsupported("simultaneous slices (multiband)")
    encoding = _twix_encoding(protocol, imaging[0].mdh.CenterLin if imaging else 0)
    if PULSEQ.search(protocol):  # Such a sequence chooses the axes of its gradients itself.
        readouts = [each._replace(directions=(0,) * 9) for each in readouts]
    return gridded(readouts, encoding, choice, "Siemens twix")


def _twix_blocks(read_block: Any, source: IO[bytes], end: int) -> Iterator[Any]:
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
        if not any(map(block.is_flag_set, TWIX_NOT_IMAGING)):
            yield block
    else:
        raise ValueError(f"it has more readouts than the limit of {MAX_READOUTS:,}.")
    raise ValueError("it is truncated or damaged: its readouts stop before the end of the scan.")


def _twix_role(block: Any) -> str:
    return next((role for flag, role in TWIX_ROLES.items() if block.is_flag_set(flag)), "image")


def _twix_readout(block: Any, dwell: float, is_scan: bool) -> Readout:
    head, place = block.mdh, block.mdh.SliceData.SlicePos
    if is_scan and _twix_role(block) == "noise":
        dwell = NOISE_READOUT_NS / max(head.SamplesInScan, 1)
    return Readout(
        _twix_role(block),
        block.data,
        discard=(head.CutOff.Pre, head.CutOff.Post),
        centre=head.CenterCol,
        line=head.Counter.Lin,
        slice=head.Counter.Sli,
        volume=tuple((name, getattr(head.Counter, field)) for name, field in TWIX_COUNTERS.items()),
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


def _protocol_value(protocol: str, name: str, default: float = 0) -> float:
    """The protocol has lines of ``name = number``, and leaves out those that are 0."""
    digits = r"(0x[0-9a-f]{1,8}|\d{1,9}(?:\.\d{0,20})?)"
    found = re.search(rf"\n{re.escape(name)}[ \t]*=[ \t]*{digits}", protocol)
    return default if not found else int(found[1], 16) if "x" in found[1] else float(found[1])


def _twix_encoding(protocol: str, centre_line: int) -> Encoding:
    value = partial(_protocol_value, protocol)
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
