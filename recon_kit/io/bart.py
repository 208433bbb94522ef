"""BART's pair of files: dimensions in a text ``.hdr``, and complex64 by column in ``.cfl``."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from recon_kit.arrays import Array
from recon_kit.atomic import atomic_path
from recon_kit.io.contents import Contents, check_claim

DIMENSIONS, SET_DIMENSION, SLICE_DIMENSION = 16, 4, 13


def bart_pair(path: Path) -> tuple[Path, Path] | None:
    """The header and data that ``path`` names: either of them, or their stem as BART takes it."""
    if path.suffix.lower() in (".cfl", ".hdr"):
        case = str.upper if path.suffix.isupper() else str.lower
        return path.with_suffix(case(".hdr")), path.with_suffix(case(".cfl"))
    data = Path(f"{path}.cfl")
    return (data.with_suffix(".hdr"), data) if not path.exists() and data.exists() else None


def read_bart(header: Path, data: Path, gridded: bool) -> Contents:
    """Dimensions 0 to 2 are space, 3 is the coils, and all further ones count as slices."""
    for file in (header, data):
        if not file.is_file():
            raise ValueError(f"BART's format is a pair of files, and {file.name} is missing.")
    with header.open("rb") as stream:
        text = stream.read(2**16).decode("utf-8-sig", "replace")
    section = re.split(r"#\s*Dimensions", text)[-1]
    line = next((row for row in section.splitlines() if row.strip()[:1] not in ("", "#")), "")
    if not re.fullmatch(r"\s*([1-9][0-9]{0,17}\s+)+", f"{line} "):
        raise ValueError(f"{header.name} must list dimensions above 0, not {line[:40]!r}.")
    sides = [*map(int, line.split()), 1, 1, 1]
    claimed, size = [side for side in sides if side > 1] or [1], data.stat().st_size
    check_claim(claimed, 8, size, gridded)
    if size > 8 * math.prod(sides):
        raise ValueError(f"{data.name} is longer than {header.name} says, so they are not a pair.")
    values = np.fromfile(data, "<c8").reshape(*sides[:4], -1, order="F")
    dimensions = (*sides, *[1] * DIMENSIONS)[: max(DIMENSIONS, len(sides) - 3)]
    axes: tuple[str, ...] = ("rows", "cols", "coils", "slices")
    if 1 in sides[:3]:
        values = values.squeeze(_flat_dimension(sides))
    elif values.shape[-1] == 1:
        values, axes = values[..., 0], ("partitions", *axes[:3])
    else:
        axes = ("partitions", *axes)
    return Contents(values, "BART", axes, dimensions=dimensions)


def by_set(maps: Array, dimensions: Sequence[int]) -> Array:
    """Maps that were read as (slices, coils, rows, cols), as (slices, sets, coils, rows, cols)."""
    depth = 1 if 1 in dimensions[:3] else dimensions[0]
    maps = maps.reshape(-1, dimensions[SET_DIMENSION], depth, *maps.shape[1:]).swapaxes(1, 2)
    return maps.reshape(-1, *maps.shape[2:])


def write_bart(header: Path, data: Path, slices: Array, like: Sequence[int] | None) -> None:
    """With the dimensions ``like`` those of an input, but for its coils and for any crop."""
    if like is None:
        like = [2, 2, *[1] * (DIMENSIONS - 2)]
        like[SLICE_DIMENSION] = len(slices)
    flat = _flat_dimension(like) if 1 in like[:3] else 0
    sides = [*slices.shape[1:], 1, *like[4:]]
    sides.insert(flat, like[flat])
    if math.prod(sides) != slices.size:
        raise ValueError(f"{len(slices)} slices do not fit BART's dimensions {list(like)}.")
    volumes = slices.astype("<c8").reshape(-1, like[flat], *slices.shape[1:])
    with atomic_path(header) as new_header, atomic_path(data) as new_data:
        new_header.write_text(f"# Dimensions\n{' '.join(map(str, sides))}\n", "ascii")
        volumes.transpose(0, 3, 2, 1).tofile(new_data)


def _flat_dimension(sides: Sequence[int]) -> int:
    """The last of the three dimensions of space that has length 1."""
    return 2 - sides[2::-1].index(1)
