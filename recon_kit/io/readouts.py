"""A scanner's raw file is a list of readouts. This puts those of a 2-D scan on their grid."""

import warnings
from collections import Counter
from collections.abc import Sequence
from importlib import import_module
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Choice, Contents, Stack, check_claim, grouped, one_of
from recon_kit.io.geometry import Geometry, from_lps, slice_step
from recon_kit.io.warning import warn
from recon_kit.physics.mri.coils import MAX_COILS

MAX_READOUTS = 2**20
MAX_NOISE_READOUTS = 256
CENTRAL_LINES = 6  # A frame that lacks one of these cannot calibrate itself.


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
    if coils > 1 and (references or len(by_place) > len(by_slice)):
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
