"""What a reader finds in a file, and the limits that it checks before it reads."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, NamedTuple

from recon_kit.arrays import MAX_SIDE, Array
from recon_kit.io.geometry import Geometry

MAX_VALUES = 2**28
MAX_BYTES = 2**31  # of a gzipped file, once unpacked


@dataclass(frozen=True)
class Contents:
    """An array as stored, with whatever else the format says about it."""

    array: Any  # an array; or, from a scanner's raw file, a Stack
    format: str
    axes: tuple[str, ...] | None = None  # names from stacks.AXES
    kind: str | None = None  # kspace, sinogram or image
    options: dict[str, Any] = field(default_factory=dict)  # for the scan, such as its mask
    target: Array | None = None  # a reference image
    geometry: Geometry = field(default_factory=Geometry)
    header: Any = None  # of a NIfTI file
    dimensions: tuple[int, ...] | None = None  # of a BART file
    vectors: dict[str, Array] = field(default_factory=dict)  # other arrays that could be angles
    variable: str | None = None  # its name, in a file of named arrays
    is_pet: bool = False  # an image whose noise is known to be correlated
    times: tuple[float, ...] = ()  # of the frames, in seconds


class Variable(NamedTuple):
    """One of a file's arrays, not yet read."""

    shape: tuple[int, ...]
    load: Callable[[], Array]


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
        raise ValueError(f"its array is {size}; the limit is {MAX_SIDE} a side.{advice}")
    if count > MAX_VALUES:
        raise ValueError(f"its array is {size}; the limit is {MAX_VALUES:,} values. Split it.")
    if count * item_bytes > available:
        raise ValueError(
            f"it is truncated. Its header claims {size} values in {count * item_bytes:,} bytes,"
            f" and it has {max(available, 0):,}."
        )


def choose(variables: Mapping[str, Variable], choice: Choice, format: str) -> Contents:
    """The named variable, or else the only one that can be the data."""
    companions = {name: name for name in choice.companions if name in variables}
    if "noise_scan" in choice.companions:
        for each, variable in variables.items():
            if each.rpartition("/")[2] == "noise" and math.prod(variable.shape) > 1:
                companions["noise"] = each
    name = choice.variable
    if name is None:
        free = [each for each in variables if each not in companions.values()]
        planes = [each for each in free if len(_long_sides(variables[each])) > 1]
        candidates = planes or free or list(variables)
        if not candidates:
            raise ValueError("it holds no array of numbers.")
        if len(candidates) > 1:
            several = {each: variables[each] for each in candidates}
            raise ValueError(
                f"it holds several arrays: {_listed(several)}. {_how(several, choice)}"
            )
        name = candidates[0]
    parts = [name] if name in variables else name.split(",", 1)
    for part in parts:
        if part not in variables:
            raise ValueError(f"it has no variable {part!r}. Its arrays: {_listed(variables)}.")
        check_claim(variables[part].shape, gridded=choice.gridded and "trajectory" not in variables)
    if len({variables[part].shape for part in parts}) > 1:
        raise ValueError(f"the real and imaginary parts {name!r} differ in shape.")
    options = {}
    for option, companion in companions.items():
        if companion not in parts:
            check_claim(variables[companion].shape, gridded=False)
            options[option] = variables[companion].load()
    vectors = {}
    if "angles" in choice.companions:
        lengths = [(side,) for side in variables[parts[0]].shape if side >= 4]
        others = [each for each in variables if each not in (*parts, *companions.values())]
        vectors = {
            n: variables[n].load().ravel() for n in others if _long_sides(variables[n]) in lengths
        }
    real, *imaginary = (variables[part].load() for part in parts)
    array = real + 1j * imaginary[0] if imaginary else real
    return Contents(array, format, options=options, vectors=vectors, variable=name)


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


def _long_sides(variable: Variable) -> tuple[int, ...]:
    return tuple(side for side in variable.shape if side > 1)


def _listed(variables: Mapping[str, Variable]) -> str:
    sizes = (f"{name!r} ({'×'.join(map(str, each.shape))})" for name, each in variables.items())
    return ", ".join(sizes) or "none"


def _how(candidates: Mapping[str, Variable], choice: Choice) -> str:
    """Advice that names every option that may be needed, so that one message is enough."""
    if choice.option is not None:
        flag = choice.option.replace("_", "-")
        return (
            f"Name the one that is meant with {choice.option}='FILE:NAME' (--{flag} FILE:NAME), or"
            " by its NAME alone if it is in the data's file."
        )
    how = "Name one with variable= (--variable)"
    shapes = [_long_sides(each) for each in candidates.values()]
    how += ", and its axes with axes= (--axes)." if max(map(len, shapes)) > 2 else "."
    if any("imag" in name.lower().replace("image", "") or name == "im" for name in candidates):
        how += " Real and imaginary parts go together, as variable='REAL,IMAG'."
    share_samples = any(
        set(a) & set(b) - {2, 3} and (a != b or len(a) < 3) for a, b in combinations(shapes, 2)
    )
    if "trajectory" in choice.companions and share_samples:
        how += (
            " If another is its trajectory, name that with trajectory= (--trajectory), and give"
            " the image's shape= (--shape)."
        )
    return how
