"""PET scans from a file's array."""

import warnings
from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Contents
from recon_kit.io.guesses import looks_like_sinogram, roughness, unevenness
from recon_kit.io.options import PER_RAY, for_slice
from recon_kit.physics.mri.centring import SMALLEST
from recon_kit.physics.pet.geometry import counts_per_unit
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan

BINS = ("offsets", "offsets_mm", "bin_size")  # the ways to say where they are


def merged_geometry(known: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """What the user gave replaces what the file says, under whichever name."""
    options = dict(known)
    for names in (BINS, ("angles", "degrees"), ("attenuation", "attenuation_map")):
        if given.keys() & names:
            options = {name: each for name, each in options.items() if name not in names}
    options |= given
    mu = options.get("attenuation_map")
    if isinstance(mu, Contents) and mu.spacing and mu.spacing[:2] != (1, 1):  # 1 stands for unknown
        size = given.get("pixel_size", mu.spacing[0])
        if not np.allclose(mu.spacing[:2], size, rtol=0.01):
            raise ValueError(
                "the attenuation map's pixels are {:.4g}×{:.4g} mm,".format(*mu.spacing)
                + f" but the image's are {size:.4g} mm a side. Resample it, or correct pixel_size."
            )
        if options.keys() & BINS:
            options["pixel_size"] = size
    return options


def pet_scans(data: Array, may_turn: bool, options: dict[str, Any]) -> list[Scan]:
    data = data.real if not data.imag.any() else data
    if may_turn and _has_angles_first(data.real.sum(0), options):
        warnings.warn(
            "The sinogram has its angles down the rows, and was transposed. To keep it as it is,"
            " pass axes='bins,angles' (--axes).",
            stacklevel=5,
        )
        data = data.swapaxes(-2, -1)
        turned = [name for name in PER_RAY if np.ndim(options.get(name, 0)) == 4]
        options |= {name: options[name].swapaxes(-2, -1) for name in turned}
    if "degrees" in options:
        if "angles" in options:
            raise ValueError("Give either angles, in radians, or degrees.")
        options["angles"] = np.deg2rad(options.pop("degrees"))
    if data.real.min() < 0:
        options["precorrected"] = True
    if options.pop("radon", False):
        for name in options.keys() & {"scale", "offsets", "offsets_mm"}:
            raise ValueError(f"radon sets the {name} itself. Leave that out.")
        if "bin_size" in options:  # its bins are as wide as its pixels
            options["pixel_size"] = options.pop("bin_size")
        theta = np.rad2deg(options.pop("angles")) if "angles" in options else None
        circle = max(options.get("shape", data.shape[1:2])) >= data.shape[1]
        return [
            PETScan.from_radon(sinogram, theta, circle, **for_slice(options, number))
            for number, sinogram in enumerate(data)
        ]
    is_whole = np.array_equal(data, data.round())
    if "scale" not in options and not is_whole and min(data.shape[1:]) >= SMALLEST:
        data, dose = _as_counts(data.real)
        warnings.warn(
            "The sinogram's values are not whole, so they count as line integrals, with noise as"
            f" from {dose:.3g} counts per unit. If they are counts, pass scale (--scale).",
            stacklevel=5,
        )
        options |= {"scale": dose, "background": dose * options.get("background", 0.0)}
    return [PETScan(counts, **for_slice(options, number)) for number, counts in enumerate(data)]


def _as_counts(data: Array) -> tuple[Array, float]:
    """The counts that line integrals came from, and how many there are per unit."""
    dose = counts_per_unit(data[data.sum((1, 2)).argmax()].clip(0))
    one = float(data[data > 0].min(initial=np.inf))
    # Counts that were only divided, as Wu et al.'s are, come back exactly.
    if 0.5 < dose * one < 2 and np.abs(data / one - np.rint(data / one)).max() < 0.01:
        return np.rint(data / one), 1 / one
    return dose * data, dose


def _has_angles_first(plane: Array, options: dict[str, Any]) -> bool:
    """By the geometry if that tells, and else by the values. A doubt is never passed over."""
    for name, axis in {"angles": 0, "degrees": 0, "offsets": 1, "offsets_mm": 1}.items():
        if np.ndim(options.get(name, 0)) == 1 and len(set(plane.shape)) == 2:
            return len(options[name]) == plane.shape[axis]
    if min(plane.shape) < SMALLEST:
        return False
    if looks_like_sinogram(plane) != looks_like_sinogram(plane.T):
        return looks_like_sinogram(plane.T)
    by_angle, by_bin = unevenness(plane)
    if by_angle > max(2 * by_bin, 0.2):
        return True
    if by_angle > 0.05 and (by_angle > by_bin / 1.5 or roughness(plane) > roughness(plane.T)):
        warnings.warn(
            "The sinogram does not show which axis is which, and its angles were taken to run"
            " across the columns. Pass axes='bins,angles' or 'angles,bins' (--axes).",
            stacklevel=6,
        )
    return False
