"""Files of named arrays: NumPy, MATLAB and HDF5, including fastMRI's and ISMRMRD's."""

import io
import re
import zipfile
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Choice, Contents, Variable, check_claim, choose
from recon_kit.io.geometry import Geometry
from recon_kit.io.mrd import number, parse_header, read_encoding, read_ismrmrd
from recon_kit.matlab import check_mat

NOT_NUMBERS = ("char", "cell", "function", "object", "opaque", "unknown")  # MATLAB's classes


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
    return choose(variables, choice, "NumPy")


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
    return choose(variables, choice, "MATLAB")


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
        is_numeric = item.dtype.kind in "buifc" or item.dtype.names in (
            ("real", "imag"),
            ("r", "i"),
        )
        is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
        if is_numeric and not is_text:
            shape = item.shape[::-1] if is_matlab else item.shape
            variables[name] = Variable(shape, partial(_dataset, item, is_matlab))

    with h5py.File(source) as file:
        file.visititems(add)
        if is_matlab:
            return choose(variables, choice, "MATLAB")
        if "kspace" in variables and choice.variable in (None, "kspace"):
            return _fastmri(variables, choice, datasets.get("ismrmrd_header"))
        tables = [name for name, item in datasets.items() if "traj" in (item.dtype.names or ())]
        if tables and choice.variable not in variables:
            if len(tables) > 1 or (xml := f"{tables[0].removesuffix('data')}xml") not in datasets:
                raise ValueError("an ISMRMRD file must hold one dataset, with its XML header.")
            return read_ismrmrd(datasets[tables[0]], datasets[xml], choice)
        if choice.variable is None and any(
            name.startswith("Data/Acquisition") for name in datasets
        ):
            raise ValueError("it is a GE ScanArchive, and is not read. Convert it to ISMRMRD.")
        contents = choose(variables, choice, "HDF5")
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
    contents = choose(variables, choice._replace(variable="kspace"), "fastMRI")
    has_parts = contents.array.shape[-1:] == (2,) and not np.iscomplexobj(contents.array)
    shape = contents.array.shape[: -1 if has_parts else None]
    layouts = {3: ("slices", "rows", "cols"), 4: ("slices", "coils", "rows", "cols")}
    options, target, size = dict(contents.options), None, [0]
    spacing: tuple[float, ...] = ()
    if xml is not None:
        header = parse_header(xml)
        size = [int(number(header, f"reconSpace/matrixSize/{axis}")) for axis in "xy"]
        encoding = read_encoding(header)
        spacing = encoding.spacing(shape[-2:])
        if not spacing and all(size):
            wanted: Any = [number(header, f"reconSpace/fieldOfView_mm/{axis}") for axis in "xy"]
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
