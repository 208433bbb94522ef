"""Named axes: a file's array becomes a stack of slices, and its options are arranged like it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from recon_kit.arrays import Array, as_array, check_shape
from recon_kit.io.contents import Contents

OUTER = ("echoes", "frames", "slices")
AXES = ("parts", *OUTER, "partitions", "averages", "coils", "rows", "cols")
SYNONYMS = {"bins": "rows", "angles": "cols", "columns": "cols"}
SYNONYMS |= {"samples": "rows", "spokes": "cols"}
SETS = "averages"  # Sensitivities have no averages, so their sets of maps take that axis.
Sizes = Sequence[tuple[str, int]]  # an array's named axes, in the order in which they are stored
ADDED = ("echoes", "frames", "partitions")

PER_RAY = ("attenuation", "normalisation", "background")
PER_SLICE = ("mask", "sensitivities", "trajectory", "attenuation_map", *PER_RAY)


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


def stack_of(contents: Contents, axes: str | Sequence[str] | None, name: str = "data") -> Stack:
    """The file's slices. The user's ``axes`` replace those that the format gives."""
    array = contents.array
    if isinstance(array, Stack):
        if axes is None:
            return array
        array = array.whole(name)
    if axes is not None:
        # Users do not name the axes of length 1 that only our readers add.
        own = zip(contents.axes or (), array.shape, strict=False)
        array = array.squeeze(
            tuple(n for n, (a, side) in enumerate(own) if side == 1 and a in ADDED)
        )
        return stacked(array, given_axes(axes, array.shape), name)
    if contents.axes is None and array.squeeze().ndim > 2:
        raise ValueError(
            f"its array has shape {array.shape}. Which axes are slices, frames or coils? Name them"
            f" with axes= (--axes), for example {','.join(_example_axes(array))!r}. The third"
            " axis of 3-D k-space is 'partitions', and one of real and imaginary parts is 'parts'."
        )
    return stacked(array, contents.axes, name)


def _example_axes(array: Array) -> list[str]:
    """A usual order for this shape: NumPy's (slices, coils, rows, cols), or MATLAB's reverse."""
    shape = array.squeeze().shape
    *others, first, second = np.argsort(shape, kind="stable")
    names = dict(zip(sorted((first, second)), ("rows", "cols"), strict=True))
    is_complex = np.iscomplexobj(array)
    if not is_complex and shape[others[0]] == 2 and array.min() < 0:
        names[others.pop(0)], is_complex = "parts", True
    others.sort(key=lambda axis: abs(axis - (first + second) / 2))
    names |= zip(others, ("coils", "slices") if is_complex else ("slices",), strict=False)
    return [names.get(axis, "frames") for axis in range(len(shape))]


def option_value(name: str, value: Any, data: Stack) -> Any:
    """An option's value. One that can differ from slice to slice becomes a :class:`Stack`."""
    axes = None
    if isinstance(value, Contents):
        value, axes = value.array, value.axes
    if name == "noise_scan":
        return _noise_by_coil(value, data.shape[0], axes or [axis for axis, _ in data.sizes])
    if name not in PER_SLICE or isinstance(value, Stack):
        return np.squeeze(value) if isinstance(value, np.ndarray) else value
    if math.prod(np.shape(value)) == 1:
        return np.asarray(value).item()
    array = value if isinstance(value, np.ndarray) else as_array(value, name, ())
    if name == "mask" and array.size == max(array.shape):  # whole lines, as in fastMRI
        is_rows = array.size != data.shape[2] or array.shape == (data.shape[1], 1)
        if array.size not in data.shape[1:]:
            raise ValueError(f"The mask has {array.size} lines, but k-space is {data.shape[1:]}.")
        array = np.broadcast_to(array.reshape((-1, 1) if is_rows else (1, -1)), data.shape[1:])
        axes = ("rows", "cols")
    own = stacked(array, axes or _option_axes(name, array, data.sizes), name, name != "trajectory")
    return own if name == "attenuation_map" else _broadcast(own, data, name)


def _broadcast(option: Stack, data: Stack, name: str) -> Stack:
    """The option with one slice for each of the data's. An axis of length 1 is repeated."""
    if len(option) == len(data):
        return option
    numbers = np.arange(len(option)).reshape(option.counts)
    if not all(own in (1, count) for own, count in zip(option.counts, data.counts, strict=True)):
        if len(option) != data.counts[2]:
            raise ValueError(f"The {name} has {len(option)} slices, but the data has {len(data)}.")
        numbers = numbers.ravel()
    numbers = np.broadcast_to(numbers, data.counts).ravel()
    return Stack(data.counts, option.shape, lambda number: option.load(numbers[number]))


def _option_axes(name: str, array: Array, sizes: Sizes) -> list[str]:
    """The data's axes, without those along which the option does not change."""
    sides = [side for side in array.shape if side > 1]
    if name != "sensitivities" or np.iscomplexobj(array):
        sizes = [(axis, size) for axis, size in sizes if axis != "parts"]
    for own, full in ((array.shape, sizes), (sides, [each for each in sizes if each[1] > 1])):
        if len(own) == len(full) and all(n in (1, f[1]) for n, f in zip(own, full, strict=True)):
            return [axis for axis, _ in full]
    unused = {"averages"} if name == "sensitivities" else {"averages", "coils"}
    sizes = [(axis, size) for axis, size in sizes if size > 1 and axis not in unused]
    needed = {"rows", "cols", "coils", "parts"} & {axis for axis, _ in sizes}
    kept = [each for each in combinations(sizes, len(sides)) if needed <= dict(each).keys()]
    kept.sort(key=lambda each: ([size for _, size in each] != sides, "slices" not in dict(each)))
    if kept:
        return [axis for axis, _ in kept[0]]
    axes = [axis for axis, _ in sizes]
    extra = {"sensitivities": SETS, "mask": "coils"}.get(name, "slices")
    if len(sides) == len(axes) + 1:
        return [*axes, extra] if axes[0] == "rows" and len(axes) > 2 else [extra, *axes]
    return axes if len(sides) > 2 else ["rows", "cols"]


def _noise_by_coil(value: Any, coils: int, order: Sequence[str]) -> Array:
    """A noise scan as (coils, samples), whichever of its axes the coils are on."""
    noise = as_array(value, "noise scan", ())
    axes = [axis for axis, side in enumerate(noise.shape) if side == coils]
    if len(order) == noise.ndim:
        axes.sort(key=lambda axis: order[axis] != "coils")
    if coils > 1 and not axes:
        raise ValueError(
            f"The noise scan has shape {noise.shape}, without an axis of {coils} coils."
        )
    return np.moveaxis(noise, axes[0] if axes else 0, 0).reshape(coils, -1)


def for_slice(options: Mapping[str, Any], number: int) -> dict[str, Any]:
    chosen = dict(options)
    for name, value in options.items():
        if isinstance(value, Stack):
            planes = value.checked(number, name)
            if name not in ("sensitivities", "calibration"):  # BART stores all arrays as complex.
                planes = planes[0, 0] if planes.imag.any() else planes[0, 0].real
            chosen[name] = planes[0] if planes.ndim == 4 and len(planes) == 1 else planes
    return chosen
