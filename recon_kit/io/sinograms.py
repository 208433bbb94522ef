"""PET scans from a file's array."""

import warnings
from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.options import for_slice
from recon_kit.physics.centring import SMALLEST
from recon_kit.physics.geometry import counts_per_unit
from recon_kit.physics.pet import PETScan
from recon_kit.physics.scan import Scan


def pet_scans(data: Array, may_turn: bool, options: dict[str, Any]) -> list[Scan]:
    data = data.real if not data.imag.any() else data
    by_angle, by_bin = unevenness(data.sum(0))
    if may_turn and min(data.shape[1:]) >= SMALLEST and by_bin < 0.1 < by_angle / 2:
        warnings.warn(
            "The sinogram has its angles down the rows, and was transposed. To keep it as it is,"
            " pass axes='bins,angles' (--axes).",
            stacklevel=4,
        )
        data = data.swapaxes(-2, -1)
        options = {k: v.swapaxes(-2, -1) if np.ndim(v) == 4 else v for k, v in options.items()}
    if "degrees" in options:
        if "angles" in options:
            raise ValueError("Give either angles, in radians, or degrees.")
        options["angles"] = np.deg2rad(options.pop("degrees"))
    if options.pop("radon", False):
        for name in options.keys() & {"scale", "offsets"}:
            raise ValueError(f"radon sets the {name} itself. Leave that out.")
        theta = np.rad2deg(options.pop("angles")) if "angles" in options else None
        circle = max(options.get("shape", data.shape[1:2])) >= data.shape[1]
        return [
            PETScan.from_radon(sinogram, theta, circle, **for_slice(options, number))
            for number, sinogram in enumerate(data)
        ]
    is_whole = np.array_equal(data, data.round()) or data.real.min() < 0
    if "scale" not in options and not is_whole and min(data.shape[1:]) >= SMALLEST:
        dose = counts_per_unit(data[data.sum((1, 2)).argmax()].real)
        warnings.warn(
            "The sinogram's values are not whole, so they count as line integrals, with noise as"
            f" from {dose:.3g} counts per unit. If they are counts, pass scale (--scale).",
            stacklevel=4,
        )
        data = dose * data
        options |= {"scale": dose, "background": dose * options.get("background", 0.0)}
    return [PETScan(counts, **for_slice(options, number)) for number, counts in enumerate(data)]


def unevenness(plane: Array) -> list[float]:
    """How much the sums of the columns vary, and of the rows. Every angle sees all activity."""
    sums = [np.abs(plane).sum(axis, dtype=float) for axis in (0, 1)]
    return [float(each.std() / max(each.mean(), 1e-300)) for each in sums]
