"""What a reader finds in a file: an array with named axes, which becomes a stack of slices."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from recon_kit.arrays import MAX_SIDE, Array, as_array, check_shape
from recon_kit.io.geometry import Geometry

MAX_VALUES = 2**28
MAX_BYTES = 2**31  # of a gzipped file, once unpacked

OUTER = ("echoes", "frames", "slices")
AXES = ("parts", *OUTER, "partitions", "averages", "coils", "rows", "cols")
SYNONYMS = {"bins": "rows", "angles": "cols", "columns": "cols"}
SYNONYMS |= {"samples": "rows", "spokes": "cols"}
SETS = "averages"  # Sensitivities have no averages, so their sets of maps take that axis.
Sizes = Sequence[tuple[str, int]]  # an array's named axes, in the order in which they are stored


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


@dataclass(frozen=True)
class Stack:
    """Slices in the order of ``np.ndindex(counts)``. Each is copied only when it is needed."""

    counts: tuple[int, ...]  # echoes, frames, slices
    shape: tuple[int, ...]  # of one slice: coils, rows, cols
    load: Callable[[int], Array]  # gives (averages, coils, rows, cols), not yet checked
    stored: Sizes = ()  # if the slices come from one array

    def __len__(self) -> int:
        return math.prod(self.counts)

    @property
    def sizes(self) -> Sizes:
        """The axes, in the order that an array of options for these slices follows."""
        names = (*OUTER, *AXES[-3:])
        return self.stored or list(zip(names, (*self.counts, *self.shape), strict=True))

    @property
    def partitions(self) -> int:
        return _length(self.stored, "partitions")

    def checked(self, number: int, name: str = "data") -> Array:
        return as_array(self.load(number), name, ())

    def whole(self, name: str) -> Array:
        """All slices as (slices, coils, rows, cols), each as the mean of its averages."""
        values = np.empty((len(self), *self.shape), "c8" if np.iscomplexobj(self.load(0)) else "f4")
        for number in range(len(self)):
            with self.naming(number):
                values[number] = self.checked(number, name).mean(0)
        return values

    def finite(self) -> Iterator[Array]:
        """The first average of each slice that has no NaN or infinity; if none has, an error."""
        return (self.checked(number)[0] for number in self._finite_numbers or [0])

    @cached_property
    def _finite_numbers(self) -> list[int]:
        return [n for n in range(len(self)) if float(np.abs(self.load(n)).max()) < 3e38]

    @cached_property
    def brightest(self) -> Array:
        """The slice that stands for all. A few extreme values do not decide it."""
        return max(self.finite(), key=lambda each: tuple(np.percentile(np.abs(each), [99, 100])))

    @cached_property
    def total(self) -> Array:
        """(rows, cols): the sum of the real parts over all slices and coils."""
        return np.asarray(sum(each.real.sum(0, dtype=float) for each in self.finite()))

    def name(self, number: int) -> str:
        """Such as "frame 2, slice 5", counted from 1."""
        words = ("echo", "frame", "slice")
        places = zip(words, np.unravel_index(number, self.counts), self.counts, strict=True)
        return ", ".join(f"{word} {at + 1}" for word, at, count in places if count > 1)

    @contextmanager
    def naming(self, number: int) -> Iterator[None]:
        """Add the slice's name to an error, if there are several slices."""
        try:
            yield
        except ValueError as error:
            if len(self) == 1:
                raise
            raise ValueError(f"{self.name(number)}: {error}") from None


def stacked(array: Array, axes: Sequence[str] | None, name: str, gridded: bool = True) -> Stack:
    """Axes with the same name are merged. Partitions are listed as slices, without a transform."""
    if axes is None or len(axes) != array.ndim:
        array = array.squeeze() if array.ndim > 2 else array
    axes = axes or ("rows", "cols")
    if len(axes) != array.ndim:
        raise ValueError(f"The {name} has shape {array.shape}, but needs axes {', '.join(axes)}.")
    if array.dtype.kind not in "buifc" or not array.size:
        raise ValueError(f"its {name} is empty, or holds {array.dtype} and not numbers.")
    stored = list(zip(axes, array.shape, strict=True))
    sides = [_length(stored, axis) for axis in AXES]
    if gridded:
        check_shape(sides[-2:], name)
    if sides[0] != 1 + ("parts" in axes) or (sides[0] == 2 and np.iscomplexobj(array)):
        raise ValueError(f"The {name}'s parts must be two real arrays: the real and the imaginary.")
    order = np.argsort([AXES.index(axis) for axis in axes], kind="stable")
    values: Any = array.transpose(order).reshape(sides)

    def load(number: int) -> Array:
        real, *imaginary = values[:, *np.unravel_index(number, sides[1:5])]
        return real + 1j * imaginary[0] if imaginary else real

    return Stack((*sides[1:3], sides[3] * sides[4]), tuple(sides[-3:]), load, stored)


def _length(sizes: Sizes, name: str) -> int:
    return math.prod(size for axis, size in sizes if axis == name)


def given_axes(
    given: str | Sequence[str], shape: Sequence[int], gridded: bool = True
) -> tuple[str, ...]:
    """A name for each axis. If the user does not name the rows and columns, they come last.

    The user may leave out all axes of length 1, or those at the end. They count as one frame.
    """
    words = given.replace(",", " ").split() if isinstance(given, str) else given
    names, long_axes = tuple(SYNONYMS.get(word, word) for word in words), sum(n > 1 for n in shape)
    if not {"rows", "cols"} & set(names):  # Samples on a trajectory can have any number of axes.
        names += ("rows", *["cols"] * (1 if gridded else len(shape) - len(names) - 1))
    if not set(names) <= set(AXES) or len({"rows", "cols"} & set(names)) < 1 + gridded:
        raise ValueError(
            f"axes must name rows and cols, and may add {', '.join(AXES[:-2])}: {given!r}."
        )
    if len(names) != long_axes and (len(names) > len(shape) or math.prod(shape[len(names) :]) > 1):
        advice = " Call an axis of real and imaginary parts 'parts'." if 2 in shape else ""
        raise ValueError(
            f"axes names {len(names)} axes, but its array has shape {tuple(shape)}.{advice}"
        )
    if len(names) == long_axes:
        unused = iter(names)
        return tuple(next(unused) if side > 1 else "frames" for side in shape)
    return names + ("frames",) * (len(shape) - len(names))
