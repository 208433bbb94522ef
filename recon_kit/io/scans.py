"""``load_scan``: decide what a file's array is, and make a scan of each slice."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from recon_kit.arrays import Array
from recon_kit.io.contents import Choice, Contents
from recon_kit.io.kspace import kspace_scans, non_cartesian_scan
from recon_kit.io.options import PER_RAY, option_value
from recon_kit.io.reading import PathLike, arranged, named_axes, naming, read
from recon_kit.io.sinograms import pet_scans, unevenness
from recon_kit.io.stored import is_stored, read_stored
from recon_kit.physics.centring import looks_like_kspace
from recon_kit.physics.fourier import fourier
from recon_kit.physics.mri import MRIScan
from recon_kit.physics.rician import RicianScan
from recon_kit.physics.scan import Scan
from recon_kit.physics.user_operator import OperatorScan
from recon_kit.priors.noise import pca_noise, rician_noise

OPTIONS = {
    "kspace": ("mask", "sensitivities", "real", "crop", "centre", "trajectory", "shape"),
    "sinogram": ("scale", "shape", "angles", "degrees", "offsets", "psf", "radon", *PER_RAY),
    "image": ("sigma",),
}
# Arrays of these names, beside the data in one file, are taken as the options.
COMPANIONS = ("mask", "sensitivities", "trajectory", "angles", "offsets", "scale", *PER_RAY)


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
        if "trajectory" in given or "trajectory" in contents.options:
            _check_options("kspace", given)
            return non_cartesian_scan(contents, contents.options | given), contents
        order = named_axes(contents, axes)
        data = arranged(contents.array, order, "data")
        kind = kind or _kind(contents, data, given)
        _check_options(kind, given)
        known = {name: each for name, each in contents.options.items() if name in OPTIONS[kind]}
        extras = {
            name: option_value(name, each, order, data) for name, each in (known | given).items()
        }
        if kind == "kspace":
            scans = kspace_scans(data, contents.format == "BART 3-D", extras)
        elif data.shape[1] > 1:
            raise ValueError("only k-space can have coils. Correct kind (--kind) or axes (--axes).")
        elif kind == "sinogram":
            scans = pet_scans(data[:, 0], axes is None, extras)
        else:
            scans = [_image_scan(image, **extras) for image in data[:, 0]]
    return scans if len(scans) > 1 else scans[0], replace(contents, kind=kind)


def _check_options(kind: str, given: dict[str, Any]) -> None:
    for name in given.keys() - OPTIONS[kind]:
        raise ValueError(
            f"as {kind}, it has no option {name!r}. Its options: {', '.join(OPTIONS[kind])}."
        )


def _kind(contents: Contents, data: Array, given: dict[str, Any]) -> str:
    if contents.kind is not None:
        return contents.kind
    names = {*given, *contents.options}
    if np.iscomplexobj(data) and (data.imag.any() or data.shape[1] > 1):
        has_hint = data.shape[1] > 1 or names & {"mask", "sensitivities", "centre"}
        return "kspace" if has_hint or looks_like_kspace(data) else "image"
    if "sigma" in names:
        return "image"
    if names & set(OPTIONS["sinogram"]) - {"scale"}:
        return "sinogram"
    if np.iscomplexobj(data) and looks_like_kspace(data):
        return "kspace"
    even, uneven = sorted(unevenness(data.real.sum((0, 1))))
    is_array = contents.format in ("NumPy", "MATLAB", "HDF5", "BART")
    if even < (0.1 if is_array else 0.02) and uneven > max(3 * even, 0.1):
        return "sinogram"
    if even > 0.25 or not is_array:
        return "image"
    raise ValueError(
        "its real values could be an image or a sinogram. Say which, with kind='image' or"
        " kind='sinogram' (--kind)."
    )


def _image_scan(image: Array, sigma: float | None = None) -> Scan:
    """A finished image has nothing missing, so all that is left to remove is its noise."""
    if image.imag.any():
        if sigma is not None:
            raise ValueError("a complex image shows its own noise. Leave sigma out.")
        kspace = fourier(torch.from_numpy(image)).numpy()
        return MRIScan(kspace, np.ones(image.shape, bool), check=False)
    image = image.real
    if sigma is None:
        estimate = pca_noise if image.min() < 0 else rician_noise
        sigma = max(estimate(image), 1e-4 * float(np.abs(image).max()), 1e-30)
    if image.min() < 0:
        return OperatorScan(image, np.asarray, np.asarray, sigma)
    return RicianScan(image, sigma)
