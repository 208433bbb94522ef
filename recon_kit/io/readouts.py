"""A scanner's raw file is a list of readouts. This puts those of a 2-D scan on their grid."""

import warnings
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Contents, check_claim, one_of, slice_distance
from recon_kit.physics.mri.coils import MAX_COILS

MAX_READOUTS = 2**20
MOST_NOISE_READOUTS = 256


class Readout(NamedTuple):
    """One line of k-space, not yet read."""

    role: str  # "image", "calibration", "both" or "noise"
    shape: tuple[int, int]  # coils, samples
    load: Callable[[], Array]
    discard: tuple[int, int]  # samples at its start and its end
    centre: int  # the sample at the echo; 0 if unknown
    line: int
    slice: int
    volume: tuple[tuple[str, int], ...]  # its echo, repetition and so on
    is_reversed: bool
    position: tuple[float, ...]  # of its slice, in mm
    dwell: float  # the time for each sample; 0 if unknown


class Encoding(NamedTuple):
    """What a header says of the grid. Pairs are (readout, phase encoding), and 0 is unknown."""

    matrix: tuple[int, int]
    field_of_view: tuple[float, float]  # in mm, with the oversampling
    kept: tuple[float, float]  # the share of that which is not oversampling
    thickness: float
    centre_line: int
    separate_calibration: bool = False  # from a scan of its own, whose contrast may differ

    def spacing(self, shape: Sequence[int], distance: float = 0) -> tuple[float, ...] | None:
        """The voxel's size, once k-space of this ``shape`` is transformed."""
        plane = tuple(size / side for size, side in zip(self.field_of_view, shape, strict=True))
        depth = distance or self.thickness
        return None if min(plane) <= 0 else (*plane, depth) if depth > 0 else plane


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


def gridded(
    readouts: list[Readout], encoding: Encoding, variable: str | None, format: str
) -> Contents:
    """K-space with the readout down the rows, and its slices in spatial order."""
    lines = _one_volume([each for each in readouts if each.role in ("image", "both")], variable)
    if len({each.line for each in lines}) < 2:
        raise unsupported("no phase encoding (spectroscopy, or a sequence that labels no lines)")
    if len({each.is_reversed for each in lines}) > 1:
        raise unsupported("echo-planar (EPI) readouts")
    coils = lines[0].shape[0]
    if coils > MAX_COILS or any(each.shape[0] != coils for each in lines):
        raise ValueError(f"its readouts must all have the same coils, {MAX_COILS} at most.")
    slices, distance = _slice_order(lines)
    usable = [each for each in readouts if each.shape[0] == coils]
    references = [
        each for each in usable if each.role in ("calibration", "both") and each.slice in slices
    ]
    references = [each for each in references if each.volume == lines[0].volume] or references
    is_separate = encoding.separate_calibration or any(
        each.shape != lines[0].shape for each in references
    )
    if not is_separate:
        taken = {(each.slice, each.line) for each in lines}
        lines += [
            each
            for each in references
            if (each.slice, each.line) not in taken and each.volume == lines[0].volume
        ]
    kspace = _filled(lines, slices, encoding.matrix, encoding.centre_line)
    plane = kspace.shape[-2:]
    options: dict[str, Any] = {}
    crop = tuple(max(round(n * share), 1) for n, share in zip(plane, encoding.kept, strict=True))
    if crop != plane:
        options["crop"] = crop
    if noise := [each for each in usable if each.role == "noise"][-MOST_NOISE_READOUTS:]:
        options["noise_scan"] = _noise_scan(noise, lines)
    if references and coils > 1 and (is_separate or references[0].volume != lines[0].volume):
        first, last = (end(each.line for each in references) for end in (min, max))
        block = [each._replace(line=each.line - first) for each in references]
        options["calibration"] = _filled(block, slices, plane, (last - first + 1) // 2)
    axes = ("slices", "coils", "rows", "cols")
    spacing = encoding.spacing(plane, distance)
    return Contents(kspace, format, axes, "kspace", options, spacing=spacing)


def _noise_scan(noise: list[Readout], lines: list[Readout]) -> Array:
    """As loud as the noise in k-space, which has another bandwidth and may be averaged."""
    check_claim((noise[0].shape[0], sum(each.shape[1] for each in noise)), gridded=False)
    averages = len(lines) / len({(each.slice, each.line) for each in lines})
    dwell = lines[0].dwell
    gains = [each.dwell / dwell if each.dwell > 0 and dwell > 0 else 1 for each in noise]
    pairs = zip(noise, gains, strict=True)
    return np.hstack([each.load() * (gain / averages) ** 0.5 for each, gain in pairs])


def _one_volume(lines: list[Readout], wanted: str | None) -> list[Readout]:
    volumes: dict[Any, list[Readout]] = {}
    for each in lines:
        volumes.setdefault(each.volume, []).append(each)
    if not volumes:
        raise ValueError("it holds no imaging readouts, only noise or adjustments.")
    keys = sorted(volumes)
    shared = set(keys[0]).intersection(*keys)
    names = [", ".join(f"{name} {n}" for name, n in key if (name, n) not in shared) for key in keys]
    return volumes[keys[one_of(names, wanted, "volumes")]]


def _slice_order(lines: list[Readout]) -> tuple[list[int], float]:
    """Slices are numbered as they were measured, which is often every other one first."""
    places = dict(sorted((each.slice, each.position) for each in lines))
    numbers, positions = list(places), np.array(list(places.values()))
    along = positions[:, np.ptp(positions, axis=0).argmax()]
    if len(np.unique(along)) < len(along):
        return numbers, 0
    order = along.argsort()
    return [numbers[at] for at in order], slice_distance(positions[order])


def _filled(
    lines: list[Readout], slices: list[int], matrix: Sequence[int], centre_line: int
) -> Array:
    """(slices, coils, rows, cols), where a line that was measured twice is the mean."""
    count = max(each.line for each in lines) + 1
    rows = max(matrix[0], *(each.shape[1] - sum(each.discard) for each in lines))
    shape = (len(slices), lines[0].shape[0], rows, max(matrix[1], count))
    check_claim(shape)
    kspace, repeats = np.zeros(shape, np.complex64), np.zeros((shape[0], 1, *shape[2:]), np.float32)
    left = _start(shape[3], count, centre_line)
    for each in lines:
        first, last = each.discard
        samples = each.load()[:, first : each.shape[1] - last]
        length, centre = samples.shape[1], each.centre - first
        if each.is_reversed:
            samples, centre = samples[:, ::-1], length - 1 - centre
        top = _start(rows, length, centre if each.centre else 0)
        place = np.s_[slices.index(each.slice), :, top : top + length, left + each.line]
        kspace[place] += samples
        repeats[place] += 1
    kspace /= repeats.clip(1)
    return kspace


def _start(side: int, count: int, centre: int) -> int:
    """Where so many samples begin, if their ``centre`` is to be as near the middle as they fit."""
    return min(max(side // 2 - (centre or count // 2), 0), side - count)
