"""Check MATLAB files, and read their nested structs and cells."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

MATRIX, COMPRESSED = 14, 15
PLAIN = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types of numbers and text
DAMAGED = "it is truncated or damaged: its parts do not match their MATLAB tags."


def read_mat(path: Path) -> dict[str, Any]:
    """A file's variables. A struct becomes a dict, and a cell or an array of structs a list."""
    import h5py
    from scipy.io import loadmat

    def from_hdf5(node: Any) -> Any:
        if isinstance(node, h5py.Group):
            fields = {name: from_hdf5(node[name]) for name in node if not name.startswith("#")}
            if all("MATLAB_class" in node[name].attrs for name in fields):
                return fields
            # The fields of an array of structs have no class, and hold one value for each struct.
            rows = zip(*fields.values(), strict=True)
            return [dict(zip(fields, row, strict=True)) for row in rows]
        if node.attrs.get("MATLAB_empty"):
            return []
        if node.dtype == object:
            return [from_hdf5(node.file[reference]) for reference in node[()].ravel()]
        is_text = node.attrs.get("MATLAB_class") == b"char"
        return "".join(map(chr, node[()].ravel())) if is_text else node[()].T

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return from_hdf5(file)
    with path.open("rb") as source:
        check_mat(source)
        return {name: _from_scipy(value) for name, value in loadmat(source).items()}


def _from_scipy(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    if names := value.dtype.names:
        structs = [{name: _from_scipy(each[name]) for name in names} for each in value.ravel("F")]
        return structs[0] if len(structs) == 1 else structs
    if value.dtype == object or not value.size:
        return [_from_scipy(each) for each in value.ravel("F")]
    return "".join(value) if value.dtype.kind == "U" else value


def check_mat(source: IO[bytes]) -> None:
    """Check a version 5 file. SciPy trusts its tags, and a wrong one crashes Python."""
    header, end = source.read(128), source.seek(0, io.SEEK_END)
    order = "<" if header[126:] == b"IM" else ">"
    is_version_4 = 0 in header[:4]
    for kind, start, size in () if is_version_4 else _elements(source, order, 128, end):
        if kind == MATRIX:
            _check_matrix(source, order, start, size)
        elif kind == COMPRESSED:  # Its checksum shows any damage.
            unpacker = zlib.decompressobj()
            for at in range(0, size, 2**16):
                unpacker.decompress(source.read(min(2**16, size - at)))
    source.seek(0)


def _elements(source: IO[bytes], order: str, at: int, end: int) -> Iterator[tuple[int, int, int]]:
    """The type, start and size of each element up to ``end``."""
    while at + 8 <= end:
        source.seek(at)
        kind, size = struct.unpack(f"{order}II", source.read(8))
        if kind >> 16:  # Up to four bytes are stored inside the tag.
            kind, size = kind & 0xFFFF, 0
        if at + 8 + size > end or kind not in {*PLAIN, MATRIX, COMPRESSED}:
            raise ValueError(DAMAGED)
        yield kind, at + 8, size
        at += 8 + size + (0 if kind == COMPRESSED else -size % 8)


def _check_matrix(source: IO[bytes], order: str, start: int, size: int) -> None:
    if not size:
        return
    parts = list(_elements(source, order, start, start + size))
    source.seek(start + 8)
    flags, _, _, length = struct.unpack(f"{order}4I", source.read(16))
    form, is_complex = flags & 0xFF, flags >> 11 & 1
    if 4 <= form <= 15:  # text, a sparse matrix or numbers, which have a fixed number of parts
        is_valid = len(parts) == (6 if form == 5 else 4) + is_complex
        is_valid &= all(kind in PLAIN for kind, _, _ in parts)
    else:  # A cell or a struct holds at least one matrix for each entry.
        sides = struct.unpack(f"{order}{length // 4}I", source.read(length)) if form < 4 else ()
        is_valid = 0 < form < 19 and math.prod(sides) <= size
    if not is_valid or parts[0][2] != 8 or (form != 17 and parts[1][2] < 8):  # flags and sides
        raise ValueError(DAMAGED)
    for kind, at, length in parts:
        if kind == MATRIX:
            _check_matrix(source, order, at, length)
