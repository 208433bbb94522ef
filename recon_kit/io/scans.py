"""``load_scan``: decide what a file's array is, and make a scan of each of its slices."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from recon_kit.io import kinds, kspace, sinograms
from recon_kit.io.containers import file_order
from recon_kit.io.contents import Choice, Contents, Geometry, Layout, flattened_side
from recon_kit.io.images import image_scans
from recon_kit.io.reading import PathLike, from_files, naming, read
from recon_kit.io.sinograms import BINS
from recon_kit.io.stacks import PER_RAY, Stack, option_value, stack_of
from recon_kit.io.stored import is_stored, read_stored
from recon_kit.physics.scan import Scan

OPTIONS = {
    "kspace": ("mask", "crop", "centre", *kspace.TRAJECTORY_OPTIONS),
    "sinogram": (
        *("scale", "shape", "pixel_size", "angles", "degrees", *BINS, "radon"),
        *("psf", "psf_mm", *PER_RAY, "attenuation_map"),
    ),
    "image": ("sigma", "noise", "sensitivities", "noise_scan"),
}
# Arrays of these names, beside the data in one file, are taken as the options.
COMPANIONS = (
    *("mask", "sensitivities", "noise_scan", "trajectory", "angles", "scale", *BINS),
    *("pixel_size", *PER_RAY, "attenuation_map"),
)


class OpenFile(NamedTuple):
    """A file whose scans are made one at a time, so that a long stack needs little memory."""

    contents: Contents
    data: Stack
    make_scan: Callable[[int], Scan]

    def scan(self, number: int) -> Scan:
        scan = self.make_scan(number)
        shape, pixel = scan.crop or scan.shape, getattr(scan, "pixel_size", None)
        layout = layout_of(self.contents, self.data, shape, pixel)
        scan.layout = layout._replace(name=self.data.name(number))
        return scan

    def listed(self) -> Sequence[int]:
        """The slices' numbers, in the order of the lists that users get."""
        dimensions = self.contents.dimensions
        return file_order(dimensions).tolist() if dimensions else range(len(self.data))


def load_scan(
    path: PathLike,
    kind: str | None = None,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    **options: Any,
) -> Scan | list[Scan]:
    """The scan in a file; for several slices, frames or echoes, a list of them.

    ``kind`` is ``"kspace"``, ``"sinogram"`` or ``"image"``, and by default comes from the file.
    docs/files.md has the ``options``.
    """
    file = Path(path)
    if is_stored(file) and not (variable or axes or options):
        with naming(file):
            return read_stored(file, Scan)
    opened, scans = open_scans(file, kind, variable, axes, options), []
    for number in opened.listed():
        with naming(file), opened.data.naming(number):
            scans.append(opened.scan(number))
    return scans if len(scans) > 1 else scans[0]


def open_scans(
    file: Path,
    kind: str | None,
    variable: str | None,
    axes: Any,
    options: dict[str, Any],
    as_series: bool = False,
) -> OpenFile:
    if kind is not None and kind not in OPTIONS:
        raise ValueError(f"Unknown kind {kind!r}. Choose from: {', '.join(OPTIONS)}.")
    given = {name: value for name, value in options.items() if value is not None}
    with naming(file):
        if is_stored(file):
            if given or variable or axes:
                raise ValueError("it is a saved scan, which has its options already.")
            found = read_stored(file, Scan)
            scans = found if isinstance(found, list) else [found]
            data = Stack((1, 1, len(scans)), (1, *scans[0].shape), lambda n: scans[n].data)
            return OpenFile(Contents(data, "recon-kit"), data, scans.__getitem__)
        choice = Choice(variable, COMPANIONS, "trajectory" not in given, all_frames=True)
        contents = read(file, choice._replace(as_series=as_series and axes is None))
    given = from_files(given, file)
    with naming(file):
        if "trajectory" in given or "trajectory" in contents.options:
            data, make_scan = kspace.non_cartesian_scans(contents, axes, contents.options | given)
            sides = contents.dimensions if axes is None else None
            contents = Contents(data, contents.format, dimensions=sides and (2, 2, 1, *sides[3:]))
            return OpenFile(contents, data, make_scan)
        if side := flattened_side(contents.array.shape):
            contents = _unflattened(contents, side, kind)
        return _open_gridded(contents, kind, axes, given)


def layout_of(
    contents: Contents, data: Stack, shape: tuple[int, ...], pixel: float | None = None
) -> Layout:
    """Where a file's images lie, if they have this ``shape`` and, for PET, this ``pixel`` size."""
    if contents.kind == "sinogram":
        geometry = sinograms.image_geometry(contents.geometry, shape, pixel)
    else:
        top, left = np.subtract(data.shape[1:], shape) // 2
        geometry = contents.geometry.moved(top, left, pixel)
    header = contents.header if shape == data.shape[1:] else None
    return Layout((*data.counts, *shape), geometry, header, contents.dimensions, contents.times)


def _open_gridded(
    contents: Contents, kind: str | None, axes: Any, given: dict[str, Any]
) -> OpenFile:
    data = stack_of(contents, axes)
    contents = replace(contents, options=sinograms.with_found_angles(contents))
    kind, stated = kind or _kind(contents, data, given), contents.kind
    for name in given.keys() - OPTIONS[kind]:
        raise ValueError(
            f"as {kind}, it has no option {name!r}. Its options: {', '.join(OPTIONS[kind])}."
            " If it is of another kind, pass kind= (--kind)."
        )
    known = {
        name: each
        for name, each in contents.options.items()
        if name != "noise" and (name in OPTIONS[kind] or stated == kind)
    }
    if np.iscomplexobj(data.load(0)):
        known = kspace.with_found_noise(known, contents.options, data.shape[0])
    elif kind == "image":
        known = {}
    options = sinograms.merged_options(known, given) if kind == "sinogram" else known | given
    options = {name: option_value(name, each, data) for name, each in options.items()}
    contents = _with_valid_geometry(contents, kind, axes is not None, given)
    if kind == "image":
        return OpenFile(contents, data, image_scans(data, contents.is_pet, options))
    if kind == "sinogram":
        may_turn = axes is None and "on_pixel" not in known
        make_scan = sinograms.pet_scans(data, contents, may_turn, options, given)
        return OpenFile(contents, data, make_scan)
    if "mask" in known and "mask" not in given and isinstance(mask := options["mask"], Stack):
        extent = kspace.measured_extent(data)
        options["mask"] = replace(mask, load=lambda number: mask.load(number) * extent)
    kspace.check_layout(data)
    if data.partitions > 1:
        data = kspace.partitions_to_slices(data, options.get("centre", False))
        contents = replace(contents, array=data)  # This frees the original array.
    return OpenFile(contents, data, kspace.kspace_scans(data, options))


def _with_valid_geometry(
    contents: Contents, kind: str, has_axes: bool, given: dict[str, Any]
) -> Contents:
    """A file's geometry does not hold if the user reads its values in another way."""
    if has_axes or (kind != contents.kind and "sinogram" in (kind, contents.kind)):
        dimensions = None if has_axes else contents.dimensions
        return replace(contents, kind=kind, geometry=Geometry(), header=None, dimensions=dimensions)
    if given.keys() & {"angles", "degrees"}:
        return replace(contents, geometry=Geometry(contents.geometry.spacing))
    return replace(contents, kind=kind)


def _unflattened(contents: Contents, side: int, kind: str | None) -> Contents:
    """Only a sinogram is reshaped, since its values show whether rows or columns came first."""
    square = contents.array.reshape(side, side)
    if np.iscomplexobj(square) or kind not in (None, "sinogram"):
        raise ValueError(f"its {square.size} values were flattened. Reshape them.")
    if kind is None and not any(map(kinds.is_sinogram, (square, square.T))):
        raise ValueError(
            f"its {square.size} values were flattened. Reshape them, or if they are a"
            f" {side}×{side} sinogram, pass kind='sinogram' (--kind)."
        )
    options = {
        name: each.reshape(side, side) if np.size(each) == square.size else each
        for name, each in contents.options.items()
    }
    return Contents(square, contents.format, None, "sinogram", options)


def _kind(contents: Contents, data: Stack, given: dict[str, Any]) -> str:
    """The header decides, then an option that only one kind has, and last the values."""
    if contents.kind is not None:
        return contents.kind
    if given.keys() & {"sigma", "noise"}:
        return "image"
    if given.keys() & {"mask", "crop", "centre", "real"}:
        return "kspace"
    names = {*given, *contents.options.keys() - {"scale", "pixel_size"}}
    if names & set(OPTIONS["sinogram"]) and not data.brightest.imag.any():
        return "sinogram"
    affine = contents.geometry.affine  # Without an origin, it gives only the voxel size.
    is_placed = affine is not None and bool(affine[:3, 3].any())
    return kinds.evident_kind(data, is_placed)
