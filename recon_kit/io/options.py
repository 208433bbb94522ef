"""A scan's options, given as values or as files, and arranged like its data."""

import math
import os
from collections.abc import Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from recon_kit.arrays import Array, as_array
from recon_kit.io.contents import SETS, Choice, Contents, Sizes, Stack, stacked
from recon_kit.io.reading import PathLike, naming, read

PER_RAY = ("attenuation", "normalisation", "background")
PER_SLICE = ("mask", "sensitivities", "trajectory", "attenuation_map", *PER_RAY)


def locate(given: PathLike, data_file: Path) -> tuple[Path, str | None]:
    """The file and the variable that FILE, FILE:NAME, or a NAME in the data's file stands for."""
    text = os.fspath(given)
    file, _, name = text.rpartition(":")
    if Path(text).exists() or Path(f"{text}.cfl").exists():
        return Path(text), None
    if file and Path(file).exists():
        return Path(file), name
    is_name = not Path(text).suffix and not Path(text).is_absolute() and data_file.is_file()
    return (data_file, Path(text).as_posix()) if is_name else (Path(text), None)


def from_files(given: dict[str, Any], data_file: Path) -> dict[str, Any]:
    """The options, with the :class:`Contents` of each that names a file or a variable."""
    options = dict(given)
    for name, value in given.items():
        if isinstance(value, str | os.PathLike) and name != "noise":  # That one names a kind.
            file, variable = locate(value, data_file)
            with naming(f"{file} for the {name}"):
                options[name] = read(file, Choice(variable, (), False, name, name in PER_SLICE))
            if file == data_file and variable and options[name].variable is None:
                raise FileNotFoundError(f"There is no file {os.fspath(value)!r} for the {name}.")
    return options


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
    own = stacked(array, axes or _axes(name, array, data.sizes), name, name != "trajectory")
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


def _axes(name: str, array: Array, sizes: Sizes) -> list[str]:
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


def with_found_noise(options: dict[str, Any], found: dict[str, Any], coils: int) -> dict[str, Any]:
    """An array called ``noise`` may be anything, so it is used only if it can be a noise scan."""
    noise = found.get("noise", np.zeros(0))
    has_coils = coils in noise.shape if coils > 1 else noise.size == max(noise.shape)
    is_scan = np.iscomplexobj(noise) and has_coils and noise.size >= 10 * coils**2 and noise.any()
    return {"noise_scan": noise} | options if is_scan else options


def for_slice(options: Mapping[str, Any], number: int) -> dict[str, Any]:
    chosen = dict(options)
    for name, value in options.items():
        if isinstance(value, Stack):
            planes = value.checked(number, name)
            if name not in ("sensitivities", "calibration"):  # BART stores all arrays as complex.
                planes = planes[0, 0] if planes.imag.any() else planes[0, 0].real
            chosen[name] = planes[0] if planes.ndim == 4 and len(planes) == 1 else planes
    return chosen
