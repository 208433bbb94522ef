"""BART's pair of files: dimensions in a text ``.hdr``, and complex64 by column in ``.cfl``."""

import math
import re
from pathlib import Path

import numpy as np

from recon_kit.arrays import Array
from recon_kit.atomic import atomic_path
from recon_kit.io.contents import Contents, check_claim

DIMENSIONS, SLICE_DIMENSION = 16, 13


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
    if 1 in sides[:3]:
        plane = values.squeeze(2 - sides[2::-1].index(1))
        return Contents(plane, "BART", ("rows", "cols", "coils", "slices"))
    if values.shape[-1] > 1:
        raise ValueError("it holds several 3-D volumes. Take one out, with `bart slice`.")
    return Contents(values[..., 0], "BART 3-D", ("slices", "rows", "cols", "coils"))


def write_bart(header: Path, data: Path, slices: Array) -> None:
    sides = [*slices.shape[1:], *[1] * (DIMENSIONS - 2)]
    sides[SLICE_DIMENSION] = len(slices)
    with atomic_path(header) as new_header, atomic_path(data) as new_data:
        new_header.write_text(f"# Dimensions\n{' '.join(map(str, sides))}\n", "ascii")
        slices.astype("<c8").transpose(0, 2, 1).tofile(new_data)
