"""BART's pair of files: dimensions in a text ``.hdr``, and complex64 by column in ``.cfl``."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from recon_kit.arrays import Array
from recon_kit.atomic import atomic_path
from recon_kit.io.contents import AXES, OUTER, SETS, Choice, Contents, check_claim

# BART's dimensions after the three of space. Any but those of coils, echoes and slices are frames.
LATER_AXES = ("coils", "frames", "echoes", *["frames"] * 7, "slices", "frames", "frames")
DIMENSIONS = 3 + len(LATER_AXES)


def bart_pair(path: Path) -> tuple[Path, Path] | None:
    """The header and data that ``path`` names: either of them, or their stem as BART takes it."""
    if path.suffix.lower() in (".cfl", ".hdr"):
        case = str.upper if path.suffix.isupper() else str.lower
        return path.with_suffix(case(".hdr")), path.with_suffix(case(".cfl"))
    data = Path(f"{path}.cfl")
    return (data.with_suffix(".hdr"), data) if not path.exists() and data.exists() else None


def read_bart(header: Path, data: Path, choice: Choice) -> Contents:
    for file in (header, data):
        if not file.is_file():
            raise ValueError(f"BART's format is a pair of files, and {file.name} is missing.")
    with header.open("rb") as stream:
        text = stream.read(2**16).decode("utf-8-sig", "replace")
    section = re.split(r"#\s*Dimensions", text)[-1]
    line = next((row for row in section.splitlines() if row.strip()[:1] not in ("", "#")), "")
    if not re.fullmatch(r"\s*([1-9][0-9]{0,17}\s+)+", f"{line} "):
        raise ValueError(f"{header.name} must list dimensions above 0, not {line[:40]!r}.")
    sides = [*map(int, line.split()), *[1] * DIMENSIONS]
    claimed, size = [side for side in sides if side > 1] or [1], data.stat().st_size
    check_claim(claimed, 8, size, choice.gridded)
    if size > 8 * math.prod(sides):
        raise ValueError(f"{data.name} is longer than {header.name} says, so they are not a pair.")
    sides = [*sides[: DIMENSIONS - 1], math.prod(sides[DIMENSIONS - 1 :])]
    axes = _axes(sides)
    if choice.option == "sensitivities":
        axes[4] = SETS
    values = np.fromfile(data, "<c8").reshape(sides, order="F")
    return Contents(values, "BART", tuple(axes), dimensions=tuple(sides))


def write_bart(header: Path, data: Path, images: Array, like: Sequence[int] | None) -> None:
    """``images`` is (echoes, frames, slices, rows, cols), and ``like`` an input's dimensions."""
    if like is None:
        placed = dict(zip((0, 1, 5, 10, 13), (2, 2, *images.shape[:3]), strict=True))
        like = [placed.get(dimension, 1) for dimension in range(DIMENSIONS)]
    new: dict[str, int] = {"rows": images.shape[3], "cols": images.shape[4], "coils": 1}
    sides = [new.get(axis, side) for axis, side in zip(_axes(like), like, strict=True)]
    if math.prod(sides) != images.size:
        raise ValueError(f"The images do not fit the dimensions of the BART input, {list(like)}.")
    depth, planes = like[_axes(like).index("partitions")], images.reshape(-1, *images.shape[3:])
    with atomic_path(header) as new_header, atomic_path(data) as new_data:
        new_header.write_text(f"# Dimensions\n{' '.join(map(str, sides))}\n", "ascii")
        with new_data.open("wb") as stream:
            for volume in file_order(like).reshape(-1, depth):
                stream.write(planes[volume].astype("<c8").tobytes("F"))


def file_order(dimensions: Sequence[int]) -> Array:
    """The numbers of a stack's slices in the file's order, in which users get and give them."""
    pairs = zip(_axes(dimensions), dimensions, strict=True)
    sides, axes = zip(*((n, a) for a, n in pairs if a in (*OUTER, "partitions")), strict=True)
    ours = np.argsort([AXES.index(axis) for axis in axes], kind="stable")
    numbers = np.arange(math.prod(sides)).reshape(np.take(sides, ours))
    return numbers.transpose(ours.argsort()).ravel("F")


def _axes(sides: Sequence[int]) -> list[str]:
    """A 2-D scan has one dimension of space with length 1. 3-D k-space is split along the first."""
    space = ["rows", "cols"]
    flat = 2 - list(sides[2::-1]).index(1) if 1 in sides[:3] else 0
    space.insert(flat, "partitions")
    return [*space, *LATER_AXES]
