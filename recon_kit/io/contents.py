"""What a reader finds in a file, and the limits that it checks before it reads."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from recon_kit.arrays import MAX_SIDE, Array

MAX_VALUES = 2**28
MAX_BYTES = 2**31  # of a gzipped file, once unpacked


@dataclass(frozen=True)
class Contents:
    """An array as stored, with whatever else the format says about it."""

    array: Array
    format: str
    axes: tuple[str, ...] | None = None  # from slices, coils, rows and cols
    kind: str | None = None  # kspace, sinogram or image
    options: dict[str, Any] = field(default_factory=dict)  # for the scan, such as its mask
    target: Array | None = None  # a reference image
    affine: Array | None = None  # from (row, col, slice) to millimetres, as in NIfTI
    header: Any = None  # NIfTI's


class Variable(NamedTuple):
    """One of a file's arrays, not yet read."""

    shape: tuple[int, ...]
    load: Callable[[], Array]


class Choice(NamedTuple):
    """Which ``variable`` is wanted, and the names of those that may come with it."""

    variable: str | None = None
    companions: Sequence[str] = ()
    gridded: bool = True  # else a long axis is a list of samples, not an image's side


def check_claim(
    shape: Sequence[int], item_bytes: int = 0, available: int = 0, gridded: bool = True
) -> None:
    """Refuse a header whose ``shape`` is over a limit, or needs more bytes than ``available``."""
    size, count = "×".join(map(str, shape)), math.prod(map(int, shape))
    if gridded and max(shape, default=0) > MAX_SIDE:
        advice = " If it was flattened, reshape it." * (count == max(shape))
        raise ValueError(f"its array is {size}; the limit is {MAX_SIDE} a side.{advice}")
    if count > MAX_VALUES:
        raise ValueError(f"its array is {size}; the limit is {MAX_VALUES:,} values. Split it.")
    if count * item_bytes > available:
        raise ValueError(
            f"it is truncated. Its header claims {size} values in {count * item_bytes:,} bytes,"
            f" and it has {max(available, 0):,}."
        )


def choose(variables: Mapping[str, Variable], choice: Choice, format: str) -> Contents:
    """The named variable, or else the only one that can be meant."""

    def listed(names: Any) -> str:
        sizes = (f"{name!r} ({'×'.join(map(str, variables[name].shape))})" for name in names)
        return ", ".join(sizes) or "none"

    name = choice.variable
    if name is None:
        free = [each for each in variables if each not in choice.companions]
        planes = [each for each in free if sum(n > 1 for n in variables[each].shape) > 1]
        candidates = planes or free or list(variables)
        if not candidates:
            raise ValueError("it holds no array of numbers.")
        if len(candidates) > 1:
            raise ValueError(
                f"it holds several arrays: {listed(candidates)}."
                " Name one with variable= (--variable)."
            )
        name = candidates[0]
    if name not in variables:
        raise ValueError(f"it has no variable {name!r}. Its arrays: {listed(variables)}.")
    check_claim(variables[name].shape, gridded=choice.gridded and "trajectory" not in variables)
    options = {}
    for companion in set(choice.companions) & set(variables) - {name}:
        check_claim(variables[companion].shape, gridded=False)
        options[companion] = variables[companion].load()
    return Contents(variables[name].load(), format, options=options)
