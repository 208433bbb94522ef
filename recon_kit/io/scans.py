"""``load_scan``: decide what a file's array is, and make a scan of each slice."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io import guesses, kspace
from recon_kit.io.contents import Choice, Contents, flattened_side
from recon_kit.io.images import image_scans
from recon_kit.io.options import PER_RAY, from_files, option_value, with_found_noise
from recon_kit.io.reading import PathLike, arranged, axis_length, named_axes, naming, read
from recon_kit.io.sinograms import BINS, merged_geometry, pet_scans
from recon_kit.io.stored import is_stored, read_stored
from recon_kit.physics.scan import Scan

OPTIONS = {
    "kspace": ("mask", "crop", "centre", *kspace.TRAJECTORY_OPTIONS),
    "sinogram": (
        *("scale", "shape", "pixel_size", "angles", "degrees", *BINS, "radon"),
        *("psf", "psf_mm", *PER_RAY, "attenuation_map"),
    ),
    "image": ("sigma", "sensitivities", "noise_scan"),
}
# Arrays of these names, beside the data in one file, are taken as the options.
COMPANIONS = (
    *("mask", "sensitivities", "noise_scan", "trajectory", "angles", "scale", *BINS),
    *("pixel_size", *PER_RAY, "attenuation_map"),
)
ARRAYS = ("NumPy", "MATLAB", "HDF5", "BART")  # formats that hold sinograms as often as images


def load_scan(
    path: PathLike,
    kind: str | None = None,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    **options: Any,
) -> Scan | list[Scan]:
    """The scan in a file; for several slices, a list. docs/files.md has the ``options``.

    ``kind`` is ``"kspace"``, ``"sinogram"`` or ``"image"``, and by default comes from the file.
    """
    scans, _ = open_scans(Path(path), kind, variable, axes, options)
    return scans


def open_scans(
    file: Path, kind: str | None, variable: str | None, axes: Any, options: dict[str, Any]
) -> tuple[Any, Contents | None]:
    """:func:`load_scan`, and what else the file held."""
    if kind is not None and kind not in OPTIONS:
        raise ValueError(f"Unknown kind {kind!r}. Choose from: {', '.join(OPTIONS)}.")
    given = {name: value for name, value in options.items() if value is not None}
    with naming(file):
        if is_stored(file):
            if given or variable or axes:
                raise ValueError("it is a saved scan, which has its options already.")
            return read_stored(file, Scan), None
        contents = read(file, Choice(variable, COMPANIONS, "trajectory" not in given))
    given = from_files(given, file)
    with naming(file):
        if "trajectory" in given or "trajectory" in contents.options:
            _check_options("kspace", given)
            return kspace.non_cartesian_scan(contents, contents.options | given), contents
        if side := flattened_side(contents.array.shape):
            contents = _unflattened(contents, side, kind)
        scans, kind = _gridded_scans(contents, kind, axes, given)
    return scans if len(scans) > 1 else scans[0], replace(contents, kind=kind)


def _gridded_scans(
    contents: Contents, kind: str | None, axes: Any, given: dict[str, Any]
) -> tuple[list[Scan], str]:
    order = named_axes(contents, axes)
    data = arranged(contents.array, order, "data")
    if kind in (None, "kspace"):
        _refuse_lone_parts(data, kind)
    asked, kind = kind, kind or _kind(contents, data, given)
    _check_options(kind, given)
    if kind == "sinogram" and data.shape[1] > 1:
        raise ValueError("a sinogram has no coils. Correct kind (--kind) or axes (--axes).")
    known = {
        name: each
        for name, each in contents.options.items()
        if name in OPTIONS[kind] or (contents.kind == kind and name != "noise")
    }
    if np.iscomplexobj(data):
        known = with_found_noise(known, contents.options, data.shape[1])
    elif kind == "image":
        known = {}
    options = merged_geometry(known, given) if kind == "sinogram" else known | given
    options = {name: option_value(name, each, order, data.shape) for name, each in options.items()}
    if kind == "image":
        return image_scans(data, contents.is_pet, options), kind
    if kind == "sinogram":
        return pet_scans(data[:, 0], axes is None and "on_pixel" not in known, options), kind
    if asked and contents.kind is None and not guesses.looks_like_kspace(data):
        warnings.warn(
            "These values look like images, and were taken as k-space. If they are images, pass"
            " kind='image' (--kind).",
            stacklevel=4,
        )
    if "mask" in known and "mask" not in given:
        options["mask"] = options["mask"] * kspace.measured_extent(data)
    partitions = axis_length(contents.array, order, "partitions")
    kspace.warn_of_other_layouts(data, partitions if contents.kind is None else 0)
    return kspace.kspace_scans(data, partitions, options), kind


def _check_options(kind: str, given: dict[str, Any]) -> None:
    for name in given.keys() - OPTIONS[kind]:
        raise ValueError(
            f"as {kind}, it has no option {name!r}. Its options: {', '.join(OPTIONS[kind])}."
            " If it is of another kind, pass kind= (--kind)."
        )


def _unflattened(contents: Contents, side: int, kind: str | None) -> Contents:
    """Row by row or column by column: a sinogram shows which, and nothing else does."""
    square = contents.array.reshape(side, side)
    if np.iscomplexobj(square) or kind not in (None, "sinogram"):
        raise ValueError(f"its {square.size} values were flattened. Reshape them.")
    if kind is None and not any(map(guesses.looks_like_sinogram, (square, square.T))):
        raise ValueError(
            f"its {square.size} values were flattened. Reshape them, or if they are a"
            f" {side}×{side} sinogram, pass kind='sinogram' (--kind)."
        )
    options = {
        name: each.reshape(side, side) if np.size(each) == square.size else each
        for name, each in contents.options.items()
    }
    return replace(contents, array=square, axes=None, kind="sinogram", options=options)


def _refuse_lone_parts(data: Array, kind: str | None) -> None:
    """Half of a complex k-space would give an image with its own mirror image on top."""
    is_signed = not np.iscomplexobj(data) and data.min() < -0.01 * data.max()
    if is_signed and (2 in data.shape[:2] or kind is None) and min(data.shape[2:]) >= 16:
        centred = data - np.median(data)
        if guesses.looks_like_kspace(centred) and np.abs(centred).max() > 20 * centred.std():
            raise ValueError(
                "its values look like the real or imaginary parts of k-space. Call an axis of the"
                " two 'parts' in axes= (--axes), or name two arrays as variable='REAL,IMAG'."
                " Otherwise, pass kind= (--kind)."
            )


def _kind(contents: Contents, data: Array, given: dict[str, Any]) -> str:
    if contents.kind is not None and contents.format != "DICOM":
        return contents.kind
    names = {*given, *contents.options}
    if np.iscomplexobj(data) and (data.imag.any() or data.shape[1] > 1):
        return "kspace" if guesses.looks_like_kspace(data) else "image"
    if "sigma" in names:
        return "image"
    if names & set(OPTIONS["sinogram"]) - {"scale", "pixel_size"}:
        return "sinogram"
    if np.iscomplexobj(data) and guesses.looks_like_kspace(data):
        return "kspace"
    plane = data.real.sum((0, 1))
    even, uneven = sorted(guesses.unevenness(plane))
    is_array = contents.format in ARRAYS
    could_be = any(map(guesses.looks_like_sinogram, (plane, plane.T)))
    is_even = even < (0.1 if is_array and could_be else 0.02) and uneven > max(3 * even, 0.1)
    if is_even and contents.kind is None:
        return "sinogram"
    could_be &= contents.kind is None or contents.is_pet
    if not could_be and (even > 0.25 or not is_array):
        return "image"
    raise ValueError(
        "its real values could be an image or a sinogram. Say which, with kind='image' or"
        " kind='sinogram' (--kind)."
    )
