"""MRI scans whose samples are not on a grid, from a file's array."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from recon_kit.arrays import Array, as_array
from recon_kit.io.bart import LATER_AXES
from recon_kit.io.contents import Contents
from recon_kit.io.kspace import averaged, partitions_to_slices
from recon_kit.io.options import for_slice, option_value, with_found_noise
from recon_kit.io.stacks import OUTER, Stack, given_axes, stacked
from recon_kit.io.warning import warn
from recon_kit.physics.mri.scans import NonCartesianScan
from recon_kit.physics.scan import Scan

TRAJECTORY_OPTIONS = ("trajectory", "shape", "sensitivities", "noise_scan", "real")
BART_AXES = ("rows", "rows", "cols", *LATER_AXES)


def non_cartesian_scans(
    contents: Contents, axes: str | Sequence[str] | None, options: dict[str, Any]
) -> tuple[Stack, Callable[[int], Scan]]:
    """The samples, and a function that makes the scan of one slice."""
    for name in options.keys() - {*TRAJECTORY_OPTIONS, "noise"}:
        raise ValueError(f"with a trajectory, it has no option {name!r}.")
    trajectory = options.pop("trajectory")
    points, shape = _cycles_per_pixel(trajectory, options.pop("shape", None))
    array = contents.array.whole("data") if isinstance(contents.array, Stack) else contents.array
    if axes is not None:
        order = given_axes(axes, array.shape, gridded=False)
    elif contents.format == "BART":
        order = BART_AXES
    else:
        order = _axes(array.squeeze(), points.shape)
    data = stacked(array, order, "data", gridded=False)
    if data.partitions > 1:
        data = partitions_to_slices(data, centre=False)
    if axes is None and contents.format != "BART":
        _warn_of_frames(data.brightest)
    if isinstance(trajectory, Contents) and trajectory.format == "BART" and order is BART_AXES:
        trajectory = Contents(points.reshape(1, *trajectory.array.shape[1:]), "BART", BART_AXES)
    else:
        trajectory = points
    paths = option_value("trajectory", trajectory, data)
    found = {"noise": options.pop("noise")} if "noise" in options else {}
    sizes = [each for each in data.sizes if each[0] in OUTER]
    sizes += zip(("coils", "rows", "cols"), (data.shape[0], *shape), strict=True)
    options = {
        name: option_value(name, value, replace(data, stored=sizes))
        for name, value in with_found_noise(options, found, data.shape[0]).items()
    }

    def scan(number: int) -> Scan:
        own, path = for_slice(options, number), paths.checked(number)[0, 0].squeeze()
        values = averaged(data.checked(number), own).squeeze()
        return NonCartesianScan(values, np.stack([path.real, path.imag], -1), shape, **own)

    return data, scan


def _axes(samples: Array, places: tuple[int, ...]) -> tuple[str, ...]:
    """The axes that match the trajectory hold the samples, and a single other one the coils."""
    starts = [n for n in range(samples.ndim) if samples.shape[n : n + len(places)] == places]
    if not starts:
        raise ValueError(
            f"its samples have shape {samples.shape}, which does not contain the shape of the"
            f" trajectory's points, {places}. Transpose one of them."
        )
    names = [""] * samples.ndim
    names[starts[-1] : starts[-1] + len(places)] = ["rows", *["cols"] * (len(places) - 1)]
    if not np.iscomplexobj(samples):
        for end in (-1, 0):
            if not names[end] and samples.shape[end] == 2 and "parts" not in names:
                names[end] = "parts"
    others = sorted(
        (n for n, name in enumerate(names) if not name), key=lambda n: abs(n - starts[-1])
    )
    for rank, axis in enumerate(others):
        names[axis] = ("coils", "slices", "frames")[min(rank, 2)]
    if len(others) > 1:
        raise ValueError(
            f"its samples have shape {samples.shape}. Which axes are slices, frames or coils? Name"
            f" them with axes= (--axes), here probably {','.join(names)!r}."
        )
    return tuple(names)


def _warn_of_frames(coils: Array) -> None:
    """Coils differ in phase and shading, but slices and frames look alike."""
    flat = coils.reshape(len(coils), -1).astype(complex)
    sizes = np.linalg.norm(flat, axis=1)
    if len(coils) > 1 and ((flat @ flat[0].conj()).real > 0.8 * sizes * sizes[0]).all():
        warn(
            f"The axis of length {len(coils)} was taken as coils, but they look alike. If they are"
            " slices or frames, name the axes with axes= (--axes), as in 'frames,spokes,samples'."
        )


def _cycles_per_pixel(trajectory: Any, shape: Any) -> tuple[Array, tuple[int, int]]:
    """The trajectory as one complex number for each sample, and the image's shape."""
    is_bart = isinstance(trajectory, Contents) and trajectory.format == "BART"
    points = trajectory.array if isinstance(trajectory, Contents) else trajectory
    points = as_array(points, "trajectory", ()).squeeze()
    if not points.imag.any():
        is_last = points.shape[-1] == 2 or (points.shape[-1] == 3 and len(points) > 3)
        parts = np.moveaxis(points.real, -1 if is_last and not is_bart else 0, 0)
        if len(parts) not in (2, 3) or parts[2:].any():
            raise ValueError(
                "the trajectory must be 2-D, with its coordinates on the first or the last axis."
                " 3-D trajectories are not read."
            )
        points = parts[0] + 1j * parts[1]
    reach = float(max(np.abs(points.real).max(), np.abs(points.imag).max()))
    if is_bart or reach > np.pi + 0.01:  # cycles per image
        shape = (2 * int(np.ceil(reach - 1e-3)),) * 2 if shape is None else shape
        points = points.real / shape[0] + 1j * points.imag / shape[1]
    if shape is None:
        raise ValueError("the trajectory does not give the image's size. Pass shape (--shape).")
    return points, tuple(shape)
