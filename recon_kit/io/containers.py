"""Files of plain arrays: NumPy, MATLAB, HDF5 (with fastMRI's) and BART."""

import io
import math
import re
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from recon_kit.arrays import Array
from recon_kit.atomic import atomic_path
from recon_kit.io.contents import Choice, Contents, Geometry, check_claim
from recon_kit.io.raw import parse_header, read_encoding, read_ismrmrd, xml_number
from recon_kit.io.stacks import AXES, OUTER, SETS
from recon_kit.matlab import check_mat

NOT_NUMBERS = ("char", "cell", "function", "object", "opaque", "unknown")  # MATLAB's classes
COMPLEX_FIELDS = (("real", "imag"), ("r", "i"))  # in HDF5

# BART's dimensions after the three of space. Any but those of coils, echoes and slices are frames.
LATER_AXES = ("coils", "frames", "echoes", *["frames"] * 7, "slices", "frames", "frames")
DIMENSIONS = 3 + len(LATER_AXES)


class Variable(NamedTuple):
    """One of a file's arrays, not yet read."""

    shape: tuple[int, ...]
    load: Callable[[], Array]


def read_npy(source: IO[bytes], choice: Choice) -> Contents:
    size = source.seek(0, io.SEEK_END)
    source.seek(0)
    _npy_header(source, size, choice.gridded)
    source.seek(0)
    return Contents(np.load(source, allow_pickle=False), "NumPy")


def npz_variables(source: IO[bytes]) -> dict[str, Variable]:
    archive = zipfile.ZipFile(source)

    def load(member: zipfile.ZipInfo) -> Array:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    variables = {}
    for member in archive.infolist():
        if member.filename.endswith(".pkl"):
            raise ValueError("it is a pickled checkpoint, which could run code. Save it as .npy.")
        if member.filename.endswith(".npy"):
            with archive.open(member) as stream:
                shape = _npy_header(stream, member.file_size, gridded=False)
            variables[member.filename[:-4]] = Variable(shape, partial(load, member))
    if archive.namelist() and not variables:
        raise ValueError("it is a zip archive or a spreadsheet. Unpack it, or save it as CSV.")
    return variables


def read_npz(source: IO[bytes], choice: Choice) -> Contents:
    variables = npz_variables(source)
    images = [name for name in variables if re.fullmatch(r"\d+/image", name)]
    if "format_version" in variables and images and choice.variable is None:  # saved results
        slices = np.stack([variables[name].load() for name in images])
        return Contents(slices, "recon-kit", ("slices", "rows", "cols"))
    return _choose(variables, choice, "NumPy")


def _npy_header(stream: IO[bytes], size: int, gridded: bool) -> tuple[int, ...]:
    layout = np.lib.format
    is_first = layout.read_magic(stream) == (1, 0)
    read = layout.read_array_header_1_0 if is_first else layout.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled objects, which could run code. Save an array with allow_pickle=False."
        )
    check_claim(shape, dtype.itemsize, size - stream.tell(), gridded)
    return shape


def read_mat(source: IO[bytes], choice: Choice) -> Contents:
    """Up to version 7. A struct's fields are named ``struct/field``, as in version 7.3."""
    from scipy import io as matlab
    from scipy import sparse

    def load(name: str) -> Any:
        source.seek(0)
        value = matlab.loadmat(source, variable_names=[name])[name]
        if sparse.issparse(value) and (np.diff(value.tocsc().indptr) < 0).any():
            raise ValueError(f"its sparse matrix {name!r} is damaged.")
        # Unlike toarray itself, the conversion to coordinates checks the indices.
        return value.tocoo().toarray() if sparse.issparse(value) else value

    def add_fields(name: str, value: Any) -> None:
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.kind in "buifc":
            variables[name] = Variable(value.shape, partial(np.asarray, value))
        for field in (value.dtype.names or ()) if value.size == 1 else ():
            add_fields(f"{name}/{field}", value[field].item())

    check_mat(source)
    variables: dict[str, Variable] = {}
    for name, shape, kind in matlab.whosmat(source):
        if kind == "struct":
            add_fields(name, load(name))
        elif kind not in NOT_NUMBERS and not name.startswith("__"):
            variables[name] = Variable(shape, partial(load, name))
    return _choose(variables, choice, "MATLAB")


def read_hdf5(source: IO[bytes], choice: Choice, is_matlab: bool) -> Contents:
    import h5py

    variables: dict[str, Variable] = {}
    datasets = {}

    def add(name: str, item: Any) -> None:  # Links to other files are not followed.
        if not isinstance(item, h5py.Dataset) or name.startswith("#") or item.shape is None:
            return
        if item.external or item.is_virtual:
            raise ValueError(f"its {name!r} is stored in other files, which are not opened.")
        datasets[name] = item
        is_numeric = item.dtype.kind in "buifc" or item.dtype.names in COMPLEX_FIELDS
        is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
        if is_numeric and not is_text:
            shape = item.shape[::-1] if is_matlab else item.shape
            variables[name] = Variable(shape, partial(_dataset, item, is_matlab))

    with h5py.File(source) as file:
        file.visititems(add)
        if is_matlab:
            return _choose(variables, choice, "MATLAB")
        if "kspace" in variables and choice.variable in (None, "kspace"):
            return _fastmri(variables, choice, datasets.get("ismrmrd_header"))
        tables = [name for name, item in datasets.items() if "traj" in (item.dtype.names or ())]
        if tables and choice.variable not in variables:
            if len(tables) > 1 or (xml := f"{tables[0].removesuffix('data')}xml") not in datasets:
                raise ValueError("an ISMRMRD file must hold one dataset, with its XML header.")
            return read_ismrmrd(datasets[tables[0]], datasets[xml], choice)
        is_ge = any(name.startswith("Data/Acquisition") for name in datasets)
        if is_ge and choice.variable is None:
            raise ValueError("it is a GE ScanArchive, and is not read. Convert it to ISMRMRD.")
        contents = _choose(variables, choice, "HDF5")
    is_target = str(choice.variable).startswith("reconstruction_") and contents.array.ndim == 3
    return replace(contents, axes=("slices", "rows", "cols")) if is_target else contents


def _dataset(item: Any, is_matlab: bool) -> Array:
    if item.size and not item.id.get_storage_size():
        raise ValueError(f"its header claims {item.shape} values, and none was written.")
    values = np.asarray(item[()])
    if values.dtype.names:
        real, imaginary = values.dtype.names
        values = values[real] + 1j * values[imaginary]
    return values.T if is_matlab else values


def _fastmri(variables: dict[str, Variable], choice: Choice, xml: Any) -> Contents:
    contents = _choose(variables, choice._replace(variable="kspace"), "fastMRI")
    has_parts = contents.array.shape[-1:] == (2,) and not np.iscomplexobj(contents.array)
    shape = contents.array.shape[: -1 if has_parts else None]
    layouts = {3: ("slices", "rows", "cols"), 4: ("slices", "coils", "rows", "cols")}
    options, target, size = dict(contents.options), None, [0]
    spacing: tuple[float, ...] = ()
    if xml is not None:
        header = parse_header(xml)
        size = [int(xml_number(header, f"reconSpace/matrixSize/{axis}")) for axis in "xy"]
        encoding = read_encoding(header)
        spacing = encoding.spacing(shape[-2:])
        if not spacing and all(size):
            wanted: Any = [xml_number(header, f"reconSpace/fieldOfView_mm/{axis}") for axis in "xy"]
            spacing = encoding._replace(field_of_view=wanted).spacing(size)
    for name in ("reconstruction_rss", "reconstruction_esc"):  # the last is for one coil
        if name in variables:
            check_claim(variables[name].shape)
            target = variables[name].load()
            size = list(target.shape[-2:])  # In some brain scans, the header has another size.
    if all(size):
        options["crop"] = tuple(map(min, size, shape[-2:]))
    axes = layouts[len(shape)] + ("parts",) * has_parts if len(shape) in layouts else None
    return Contents(contents.array, "fastMRI", axes, "kspace", options, target, Geometry(spacing))


def _choose(variables: Mapping[str, Variable], choice: Choice, format: str) -> Contents:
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
            several = _listed({each: variables[each] for each in candidates})
            raise ValueError(f"it holds several arrays: {several}. {_how_to_choose(choice)}")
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


def _long_sides(variable: Variable) -> tuple[int, ...]:
    return tuple(side for side in variable.shape if side > 1)


def _listed(variables: Mapping[str, Variable]) -> str:
    sizes = (f"{name!r} ({'×'.join(map(str, each.shape))})" for name, each in variables.items())
    return ", ".join(sizes) or "none"


def _how_to_choose(choice: Choice) -> str:
    """Advice that names every option that may be needed, so that one message is enough."""
    if choice.option is not None:
        flag = choice.option.replace("_", "-")
        return (
            f"Name the one that is meant with {choice.option}='FILE:NAME' (--{flag} FILE:NAME), or"
            " by its NAME alone if it is in the data's file."
        )
    return (
        "Name one with variable= (--variable), or its two parts as variable='REAL,IMAG'. Over two"
        " axes need axes= (--axes). Samples off the grid need their trajectory= (--trajectory) and"
        " the image's shape= (--shape)."
    )


def bart_pair(path: Path) -> tuple[Path, Path] | None:
    """The header and data that ``path`` names: either of them, or their stem as BART takes it."""
    if path.suffix.lower() in (".cfl", ".hdr"):
        case = str.upper if path.suffix.isupper() else str.lower
        return path.with_suffix(case(".hdr")), path.with_suffix(case(".cfl"))
    data = Path(f"{path}.cfl")
    return (data.with_suffix(".hdr"), data) if not path.exists() and data.exists() else None


def read_bart(header: Path, data: Path, choice: Choice) -> Contents:
    """The ``header`` lists the dimensions, and the ``data`` holds complex64 values by column."""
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
    axes = _bart_axes(sides)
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
    sides = [new.get(axis, side) for axis, side in zip(_bart_axes(like), like, strict=True)]
    if math.prod(sides) != images.size:
        raise ValueError(f"The images do not fit the dimensions of the BART input, {list(like)}.")
    depth = like[_bart_axes(like).index("partitions")]
    planes = images.reshape(-1, *images.shape[3:])
    with atomic_path(header) as new_header, atomic_path(data) as new_data:
        new_header.write_text(f"# Dimensions\n{' '.join(map(str, sides))}\n", "ascii")
        with new_data.open("wb") as stream:
            for volume in file_order(like).reshape(-1, depth):
                stream.write(planes[volume].astype("<c8").tobytes("F"))


def file_order(dimensions: Sequence[int]) -> Array:
    """The numbers of a stack's slices in the file's order, in which users get and give them."""
    pairs = zip(_bart_axes(dimensions), dimensions, strict=True)
    sides, axes = zip(*((n, a) for a, n in pairs if a in (*OUTER, "partitions")), strict=True)
    ours = np.argsort([AXES.index(axis) for axis in axes], kind="stable")
    numbers = np.arange(math.prod(sides)).reshape(np.take(sides, ours))
    return numbers.transpose(ours.argsort()).ravel("F")


def _bart_axes(sides: Sequence[int]) -> list[str]:
    """A 2-D scan has one dimension of space with length 1. 3-D k-space is split along the first."""
    space = ["rows", "cols"]
    flat = 2 - list(sides[2::-1]).index(1) if 1 in sides[:3] else 0
    space.insert(flat, "partitions")
    return [*space, *LATER_AXES]
