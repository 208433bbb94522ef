"""The one place where users' arrays and numbers are checked and copied."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
ArrayInput = ArrayLike | torch.Tensor
Denoiser = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]  # (images, noise levels) → images

MAX_SIDE = 4096


class NumericalError(ValueError, FloatingPointError):
    """Values that cannot be right, such as NaN. A trial of ``tune`` that gives them loses."""


def as_array(value: ArrayInput, name: str, dimensions: tuple[int, ...] = (2,)) -> Array:
    """A finite float32 or complex64 copy of ``value``, which error messages refer to as ``name``.

    Empty ``dimensions`` allows any number of axes of any length, for data that is not on a grid.
    """
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().resolve_conj().resolve_neg()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    array = np.asarray(value)
    if array.dtype.kind not in "buifc":
        raise TypeError(f"The {name} must be an array of numbers, not {type(value).__name__}.")
    if array.size == 0 or array.ndim == 0 or (dimensions and array.ndim not in dimensions):
        wanted = " or ".join(f"{count}-D" for count in dimensions) or "N-D"
        raise ValueError(f"The {name} must be a non-empty {wanted} array, not {array.shape}.")
    if dimensions:
        check_shape(array.shape[-2:], name)
    with np.errstate(over="ignore"):
        array = np.array(array, np.complex64 if array.dtype.kind == "c" else np.float32, order="C")
    bad = np.count_nonzero(~np.isfinite(array))
    if bad:
        raise NumericalError(
            f"The {name} holds NaN or infinity in {bad} of {array.size} places (as float32)."
            " Replace those values, for example with numpy.nan_to_num."
        )
    return array


def as_real_array(value: ArrayInput, name: str, dimensions: tuple[int, ...] = (2,)) -> Array:
    """:func:`as_array`, for something that cannot be complex."""
    array = as_array(value, name, dimensions)
    if np.iscomplexobj(array):
        raise ValueError(f"The {name} must be real, not complex. Pass its magnitude, numpy.abs.")
    return array


def check_shape(shape: Any, name: str = "image", limit: int = MAX_SIDE) -> tuple[int, int]:
    """Check that ``shape`` is (rows, cols), with sides of at most ``limit``."""
    if np.shape(shape) != (2,):
        raise ValueError(f"The {name}'s shape must be (rows, cols), not {shape!r}.")
    rows, cols = (check_count(side, f"Each side of the {name}") for side in shape)
    if max(rows, cols) > limit:
        raise ValueError(f"The {name} is {rows}×{cols}; the limit is {limit} a side.")
    return rows, cols


def check_count(value: Any, name: str, least: int = 1) -> int:
    """``value``, if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_number(value: Any, name: str, *, positive: bool = False) -> float:
    """``value``, if it is finite and not negative (nor zero, if ``positive``)."""
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        bound = "above 0" if positive else "of at least 0"
        raise ValueError(f"{name} must be a finite number {bound}, not {value!r}.")
    return number
