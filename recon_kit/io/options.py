"""A scan's options, given as values or as files, laid out like its data."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from recon_kit.arrays import Array, as_array
from recon_kit.io.contents import Choice, Contents
from recon_kit.io.reading import PathLike, arranged, naming, read

PER_RAY = ("attenuation", "normalisation", "background")


def from_file(path: PathLike) -> Contents:
    with naming(path):
        return read(Path(path), Choice(gridded=False))


def option_value(name: str, value: Any, order: tuple[str, ...] | None, data: Array) -> Any:
    """An option's value; one that goes with the pixels becomes (slices, coils, rows, cols)."""
    if isinstance(value, str | os.PathLike):
        contents = from_file(value)
        value, order = contents.array, contents.axes or order
    if name not in ("mask", "sensitivities", *PER_RAY):
        return np.squeeze(value) if isinstance(value, np.ndarray) else value
    if np.size(value) == 1:
        return np.asarray(value).item()
    array = as_array(value, name, ())
    array = array.real if name != "sensitivities" and not array.imag.any() else array
    long_sides = sum(side > 1 for side in array.shape)
    if name == "mask" and long_sides == 1:  # whole lines, as in fastMRI
        is_rows = array.size != data.shape[-1] or array.shape == (data.shape[-2], 1)
        array = array.reshape((-1, 1) if is_rows else (1, -1))
        if array.size not in data.shape[-2:]:
            raise ValueError(f"The mask has {array.size} lines, but k-space is {data.shape[-2:]}.")
        return np.broadcast_to(array, (1, 1, *data.shape[-2:]))
    if order is not None and len(order) not in (array.ndim, long_sides):
        shared = "coils" if name == "mask" else "slices"
        order = tuple(a for a in order if a in ("rows", "cols") or (long_sides > 2 and a != shared))
    if order is None and long_sides > 2:
        order = ("coils", "rows", "cols")
    array = arranged(array, order, name)
    if len(array) not in (1, len(data)):
        raise ValueError(f"The {name} has {len(array)} slices, but the data has {len(data)}.")
    return array


def for_slice(options: dict[str, Any], number: int) -> dict[str, Any]:
    chosen = dict(options)
    for name, value in options.items():
        if np.ndim(value) == 4:
            planes = value[number % len(value)]
            chosen[name] = planes if name == "sensitivities" else planes[0]
    return chosen
