"""A scan's options, given as values or as files, laid out like its data."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from recon_kit.arrays import Array, as_array
from recon_kit.io.bart import by_set
from recon_kit.io.contents import Choice, Contents
from recon_kit.io.reading import PathLike, arranged, naming, read

PER_RAY = ("attenuation", "normalisation", "background")
PLANES = ("mask", "attenuation_map", *PER_RAY)  # one for each slice
BY_COIL = ("sensitivities", "calibration")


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
        if isinstance(value, str | os.PathLike):
            file, variable = locate(value, data_file)
            with naming(f"{file} for the {name}"):
                options[name] = read(file, Choice(variable, gridded=False, option=name))
            if file == data_file and variable and options[name].variable is None:
                raise FileNotFoundError(f"There is no file {os.fspath(value)!r} for the {name}.")
    return options


def option_value(name: str, value: Any, order: tuple[str, ...] | None, shape: Any) -> Any:
    """An option's value, for data of ``shape`` (slices, coils, rows, cols) stored in ``order``.

    One that goes with the pixels gets those four axes, and sets of maps a fifth after the slices.
    """
    dimensions = None
    if isinstance(value, Contents):
        value, order, dimensions = value.array, value.axes or order, value.dimensions
    if name == "noise_scan":
        return noise_by_coil(value, shape[1], order)
    if name not in (*PLANES, *BY_COIL):
        return np.squeeze(value) if isinstance(value, np.ndarray) else value
    if np.size(value) == 1:
        return np.asarray(value).item()
    array = as_array(value, name, ())
    array = array.real if name not in BY_COIL and not array.imag.any() else array
    long_sides = sum(side > 1 for side in array.shape)
    if name == "mask" and long_sides == 1:  # whole lines, as in fastMRI
        is_rows = array.size != shape[-1] or array.shape == (shape[-2], 1)
        array = array.reshape((-1, 1) if is_rows else (1, -1))
        if array.size not in shape[-2:]:
            raise ValueError(f"The mask has {array.size} lines, but k-space is {shape[-2:]}.")
        return np.broadcast_to(array, (1, 1, *shape[-2:]))
    array = arranged(array, _axes(name, array, order), name)
    if name == "sensitivities" and dimensions is not None:
        array = by_set(array, dimensions)
    elif name == "sensitivities" and len(array) == 2 and shape[0] == 1:
        array = array[None]
    if name == "attenuation_map" and len(array) == 2 * shape[0] - 1:
        array = array[::2]  # STIR's images have a plane between every two rings
    if len(array) not in (1, shape[0]):
        raise ValueError(f"The {name} has {len(array)} slices, but the data has {shape[0]}.")
    return array


def _axes(name: str, array: Array, order: tuple[str, ...] | None) -> tuple[str, ...] | None:
    """The data's order of axes, without those that this option shares."""
    long_sides = sum(side > 1 for side in array.shape)
    if order is None:
        first = ("slices", "coils")[long_sides < 4 :] if name in BY_COIL else ("slices",)
        return (*first, "rows", "cols") if long_sides > 2 else None
    if name not in BY_COIL or np.iscomplexobj(array):
        order = tuple(axis for axis in order if axis != "parts")
    if len(order) in (array.ndim, long_sides):
        return order
    if name in BY_COIL and len(order) + 1 == long_sides and "slices" not in order:  # sets of maps
        return (*order, "slices") if order[0] == "rows" else ("slices", *order)
    shared = "coils" if name == "mask" else "slices"
    return tuple(a for a in order if a in ("rows", "cols") or (long_sides > 2 and a != shared))


def noise_by_coil(value: Any, coils: int, order: tuple[str, ...] | None = None) -> Array:
    """A noise scan as (coils, samples), whichever of its axes the coils are on."""
    noise = as_array(value, "noise scan", ())
    axes = [axis for axis, side in enumerate(noise.shape) if side == coils]
    if order is not None and len(order) == noise.ndim and "coils" in order:
        axes.sort(key=lambda axis: order[axis] != "coils")
    if coils > 1 and not axes:
        raise ValueError(
            f"The noise scan has shape {noise.shape}, without an axis of {coils} coils."
        )
    return np.moveaxis(noise, axes[0] if axes else 0, 0).reshape(coils, -1)


def with_found_noise(options: dict[str, Any], found: dict[str, Any], coils: int) -> dict[str, Any]:
    """An array called ``noise`` may be anything. It is a noise scan if it could be one."""
    noise = found.get("noise", np.zeros(0))
    has_coils = coils in noise.shape if coils > 1 else noise.size == max(noise.shape)
    is_scan = np.iscomplexobj(noise) and has_coils and noise.size >= 10 * coils**2 and noise.any()
    return {"noise_scan": noise} | options if is_scan else options


def for_slice(options: dict[str, Any], number: int) -> dict[str, Any]:
    chosen = dict(options)
    for name, value in options.items():
        if np.ndim(value) >= 4:
            planes = value[number % len(value)]
            chosen[name] = planes if name in BY_COIL else planes[0]
    return chosen
