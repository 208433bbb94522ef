"""What a reader finds in a file: an array with named axes, and where it lies in the patient."""

import inspect
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from recon_kit.arrays import MAX_SIDE, Array

LPS_TO_RAS = np.array([[-1], [-1], [1]])  # DICOM's x and y point left and back, unlike NIfTI's.

MAX_VALUES = 2**28


class Geometry(NamedTuple):
    """The voxel size and the position, as far as a file gives them. By default, neither."""

    spacing: tuple[float, ...] = ()  # in mm: between rows, columns and, if known, slices
    affine: Array | None = None  # from (row, col, slice, 1) to mm, as in NIfTI
    scanner_signs: Array | None = None  # Interfile only: from the scanner's axes to the patient's
    is_assumed: bool = False  # The patient's position was not given, and is taken as STIR does.
    is_scanner: bool = False  # The slices are the planes of an Interfile sinogram.
    template: Array | None = None  # NIfTI only: a second affine, into a template such as MNI's

    def moved(self, top: float, left: float, pixel: float | None = None) -> "Geometry":
        """The grid that starts at pixel (top, left), counted in pixels of the new size, if any."""
        spacing = self.spacing if pixel is None else (pixel, pixel, *self.spacing[2:])
        if self.affine is None:
            return self._replace(spacing=spacing)
        affine = self.affine.copy()
        affine[:, :2] *= np.divide(spacing[:2], self.spacing[:2])
        affine[:, 3] = affine @ [top, left, 0, 1]
        return self._replace(spacing=spacing, affine=affine)

    def directions(self) -> tuple[str, ...] | None:
        """Where the rows, columns and slices run to: each is one of R, L, A, P, S and I."""
        from nibabel import aff2axcodes

        return None if self.affine is None or self.is_assumed else aff2axcodes(self.affine)


def from_lps(down: Array, across: Array, through: Array, first: Array) -> Geometry:
    """From the steps between rows, columns and slices, and the first voxel, in DICOM's axes."""
    columns = np.column_stack([down, across, through, first]) * LPS_TO_RAS
    spacing = tuple(np.linalg.norm(columns[:, :3], axis=0).tolist())
    if not np.isfinite(columns).all() or np.linalg.matrix_rank(columns[:, :3]) < 3:
        return Geometry()
    return Geometry(spacing, np.vstack([columns, [0, 0, 0, 1]]))


def slice_step(positions: Array) -> Array:
    """The usual step between neighbouring slices, whose positions are (slices, 3)."""
    steps = np.diff(positions, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    usual = np.argsort(lengths)[(len(steps) - 1) // 2]
    if np.linalg.norm(steps - steps[usual], axis=1).max() > 0.05 * lengths[usual] + 0.02:
        warn(
            f"The slices are not evenly spaced along one line, but {lengths.min():.4g} to"
            f" {lengths.max():.4g} mm apart. Are some missing? A NIfTI file will put them"
            f" {lengths[usual]:.4g} mm apart, and so misplace those after a gap."
        )
        return steps[usual]
    return steps.mean(0)


@dataclass(frozen=True)
class Contents:
    """An array as stored, with whatever else the format says about it."""

    array: Any  # an array; or, from a scanner's raw file, a Stack
    format: str
    axes: tuple[str, ...] | None = None  # names from AXES
    kind: str | None = None  # kspace, sinogram or image
    options: dict[str, Any] = field(default_factory=dict)  # for the scan, such as its mask
    target: Array | None = None  # a reference image
    geometry: Geometry = field(default_factory=Geometry)
    header: Any = None  # of a NIfTI file
    dimensions: tuple[int, ...] | None = None  # of a BART file
    vectors: dict[str, Array] = field(default_factory=dict)  # other arrays, or a table's labels
    variable: str | None = None  # its name, in a file of named arrays
    is_pet: bool = False  # an image whose noise is known to be correlated
    times: tuple[float, ...] = ()  # of the frames, in seconds


class Choice(NamedTuple):
    """Which ``variable`` is wanted, and the names of those that may come with it."""

    variable: str | None = None
    companions: Sequence[str] = ()
    gridded: bool = True  # If False, a long axis is a list of samples, and not an image's side.
    option: str | None = None  # the option that this array is for; None for the data
    all_frames: bool = False  # If False, a file of several volumes needs a ``variable``.
    as_series: bool = False  # If True, ``reconstruct`` will calibrate the frames together.


def flattened_side(shape: Sequence[int]) -> int:
    """The side of the square that a long vector fills, as Wu et al. store sinograms; else 0."""
    count = math.prod(map(int, shape))
    side = math.isqrt(max(count, 0))
    return side if side >= 16 and side**2 == count == max(shape) else 0


def check_claim(
    shape: Sequence[int], item_bytes: int = 0, available: int = 0, gridded: bool = True
) -> None:
    """Refuse a header whose ``shape`` is over a limit, or needs more bytes than ``available``."""
    size, count = "×".join(map(str, shape)), math.prod(map(int, shape))
    if gridded and (flattened_side(shape) or max(shape, default=0)) > MAX_SIDE:
        advice = " If it was flattened, reshape it." * (count == max(shape))
        advice += " For samples that are not on a grid, pass trajectory= (--trajectory)."
        raise ValueError(f"its array is {size}; the limit is {MAX_SIDE} a side.{advice}")
    if count > MAX_VALUES:
        raise ValueError(f"its array is {size}; the limit is {MAX_VALUES:,} values. Split it.")
    if count * item_bytes > available:
        raise ValueError(
            f"it is truncated. Its header claims {size} values in {count * item_bytes:,} bytes,"
            f" and it has {max(available, 0):,}."
        )


def one_of(descriptions: Sequence[str], wanted: str | None, what: str, prefix: str = "") -> int:
    """The index of the volume that is ``wanted``. Users number them from 1."""
    names = [f"{prefix}{number + 1}" for number in range(len(descriptions))]
    if len(names) == 1:
        return 0
    if str(wanted) not in names:
        listed = [f"{name} ({each})" for name, each in zip(names, descriptions, strict=True)]
        shown = listed if len(listed) <= 20 else [*listed[:10], "…", listed[-1]]
        raise ValueError(
            f"it holds several {what}: {', '.join(shown)}. Name one with variable= (--variable)."
        )
    return names.index(str(wanted))


def grouped(items: Iterable[Any], key: Callable[[Any], Any]) -> dict[Any, list[Any]]:
    groups: dict[Any, list[Any]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


class Layout(NamedTuple):
    """What a writer needs to know about the images of one file."""

    shape: tuple[int, ...]  # echoes, frames, slices, rows, cols
    geometry: Geometry = Geometry()
    header: Any = None  # of a NIfTI input
    dimensions: tuple[int, ...] | None = None  # of a BART input
    times: tuple[float, ...] = ()  # of the frames, in seconds
    name: str = ""  # of one scan's slice in its stack, for warnings


def warn(message: str) -> None:
    """A warning that points at the user's call, from any depth of the readers."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("recon_kit."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
