"""MRI scans, on a grid or on a trajectory, from a file's array."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from recon_kit.arrays import Array, as_array
from recon_kit.io.containers import LATER_AXES
from recon_kit.io.contents import Contents, warn
from recon_kit.io.kinds import SPOKES, is_spokes
from recon_kit.io.stacks import OUTER, Stack, for_slice, given_axes, option_value, stacked
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.corrections import off_centre, origin_to_centre, split_axes
from recon_kit.physics.mri.scans import MRIScan, NonCartesianScan
from recon_kit.physics.mri.whitening import noise_covariance
from recon_kit.physics.scan import Scan

TRAJECTORY_OPTIONS = ("trajectory", "shape", "sensitivities", "noise_scan", "real")
BART_AXES = ("rows", "rows", "cols", *LATER_AXES)
LOUDER = 10  # Fine detail can make the data seem a few times as noisy as its noise scan.


def kspace_scans(data: Stack, options: dict[str, Any]) -> Callable[[int], Scan]:
    """A function that makes the scan of one slice."""
    if "shape" in options:
        raise ValueError("shape goes with a trajectory. To trim the image, pass crop.")
    peak_axes: tuple[int, ...] = ()
    image_axes: tuple[int, ...] = ()
    if options.pop("centre", False):
        peak_axes = off_centre(data.brightest)[1]
        image_axes = split_axes(np.fft.fftshift(data.brightest, peak_axes), is_expected=True)

    def scan(number: int) -> Scan:
        own = for_slice(options, number)
        coils = averaged(data.checked(number), own)
        if peak_axes or image_axes:
            coils = origin_to_centre(np.fft.fftshift(coils, peak_axes), image_axes)
        if "mask" in own:
            own["mask"] = np.fft.fftshift(own["mask"], peak_axes)
        elif not coils.any():  # An empty slice does not show what was measured.
            own["mask"] = np.ones(coils.shape[1:], bool)
        reference = own.pop("calibration", None)
        if reference is not None and reference.any() and "sensitivities" not in own:
            own["sensitivities"] = MRIScan(reference, check=False).sensitivities
        if "noise_scan" in own and coils.any():
            own["noise_scan"] = _as_loud_as(coils, own["noise_scan"])
        return MRIScan(coils, **own)

    return scan


def averaged(repeats: Array, options: dict[str, Any]) -> Array:
    """The mean of (averages, coils, ...) where measured. It scales the options' noise scan to suit.

    A constant difference in phase is removed. If repeats differ by more, only the first is used.
    """
    first = repeats[0]
    if len(repeats) == 1:
        return first
    total, counts = first.astype(complex), first.any(0).astype(float)
    for repeat in repeats[1:]:
        both = first.any(0) & repeat.any(0)
        products = first[:, both].astype(complex) * repeat[:, both].conj()
        # Only samples that are far above the noise have a reliable phase.
        strong = products[np.abs(products) > 40 * np.median(np.abs(products))] if both.any() else []
        agreement = np.mean(np.exp(1j * np.angle(strong))) if len(strong) > 4 else 1
        if abs(agreement) < 0.9:
            warn(
                "Lines that were measured repeatedly do not agree, so only the first measurement"
                " of each is used. Possible causes: motion between averages; echoes or frames"
                " that are not labelled as such."
            )
            return first
        total += repeat * np.exp(1j * np.angle(agreement))
        counts += repeat.any(0)
    if "noise_scan" in options and counts.any():
        options["noise_scan"] = options["noise_scan"] / counts[counts > 0].mean() ** 0.5
    return (total / counts.clip(1)).astype(np.complex64)


def check_layout(data: Stack) -> None:
    """Each of these would give a wrong image."""
    coils = data.brightest
    if not np.iscomplexobj(coils) and 2 in (len(data), len(coils)):
        raise ValueError(
            "it has two real planes of k-space. If they are real and imaginary parts, call that"
            " axis 'parts' in axes= (--axes)."
        )
    if not _sampled_alike(coils):
        warn(
            "These coils were sampled in different places, so they seem to be separate scans, such"
            " as two half echoes. If they are, call that axis 'slices' in axes= (--axes)."
        )
    if is_spokes(coils):
        warn(f"This k-space was taken to be on a grid. {SPOKES}")


def _sampled_alike(planes: Array) -> bool:
    """Whether all planes that are not empty were sampled in the same places, as coils are."""
    counts = [count for count in map(np.count_nonzero, planes) if count]
    return not counts or bool(np.mean(counts) > 0.8 * np.count_nonzero(planes.any(0)))


def measured_extent(data: Stack) -> Array:
    """(rows, cols): False in the zeros that pad k-space, which fastMRI's masks cover too."""
    filled: Any = sum(coils.any(0) for coils in data.finite()) > 0
    down, across = (
        np.maximum.accumulate(line) & np.maximum.accumulate(line[::-1])[::-1]
        for line in (filled.any(1), filled.any(0))
    )
    return np.outer(down, across) | (not filled.any())


def _as_loud_as(coils: Array, noise: Array) -> Array:
    """Some files scale their noise scan and their data differently. Its correlations still hold."""
    data = coils / np.abs(coils).max()
    sampling = Cartesian(torch.from_numpy(np.asarray(coils.any(0, keepdims=True))))
    variance = float(noise_covariance(torch.from_numpy(data), sampling).diagonal().real.mean())
    found = max(variance, 0) ** 0.5 * float(np.abs(coils).max())
    given = float(np.sqrt(np.square(np.abs(noise), dtype=float).mean() / 2))
    return noise * (found / given) if given and found > LOUDER * given else noise


def partitions_to_slices(data: Stack, centre: bool) -> Stack:
    """3-D k-space becomes separate slices when a fully sampled axis is transformed first."""
    values = np.empty((len(data), *data.load(0).shape), np.complex64)
    for number in range(len(data)):
        values[number] = data.checked(number)
    partitions = data.partitions
    volumes = values.reshape(-1, partitions, *values.shape[1:])
    used = np.flatnonzero(volumes[0].any((1, 2, 3, 4)))
    if not _sampled_alike(volumes[0]) or np.count_nonzero(np.diff(used) > 1) > 1:
        warn(
            "This 3-D k-space is undersampled along its partitions, so its slices will fold into"
            " each other. Call its fully sampled readout axis 'partitions' in axes= (--axes)."
        )
    energy = np.zeros(partitions)
    for row in np.moveaxis(volumes, -2, 0):  # One row at a time needs little memory.
        row[:] = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(row, 1), axis=1, norm="ortho"), 1)
        energy += np.square(np.abs(row), dtype=float).sum((0, 2, 3, 4))
    order = np.arange(len(data)).reshape(-1, partitions)
    middle = slice(partitions // 4, -(partitions // 4) or None)
    if centre and np.fft.fftshift(energy)[middle].sum() > energy[middle].sum():
        order = np.fft.fftshift(order, 1)
    return replace(data, load=lambda number: values[order.flat[number]])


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
        order = _sample_axes(array.squeeze(), points.shape)
    data = stacked(array, order, "data", gridded=False)
    if data.partitions > 1:
        data = partitions_to_slices(data, centre=False)
    if axes is None and contents.format != "BART":
        _check_are_coils(data.brightest)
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


def _sample_axes(samples: Array, places: tuple[int, ...]) -> tuple[str, ...]:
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
            f" them with axes= (--axes), for example {','.join(names)!r}."
        )
    return tuple(names)


def _check_are_coils(coils: Array) -> None:
    """Coils differ in phase and shading. Planes that are alike may be slices or frames."""
    flat = coils.reshape(len(coils), -1).astype(complex)
    sizes = np.linalg.norm(flat, axis=1)
    if len(coils) > 1 and ((flat @ flat[0].conj()).real > 0.8 * sizes * sizes[0]).all():
        raise ValueError(
            f"its axis of length {len(coils)} could be coils, slices or frames. Name the axes with"
            " axes= (--axes), as in 'frames,spokes,samples'."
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


def with_found_noise(options: dict[str, Any], found: dict[str, Any], coils: int) -> dict[str, Any]:
    """An array called ``noise`` may be anything, so it is used only if it can be a noise scan."""
    noise = found.get("noise", np.zeros(0))
    has_coils = coils in noise.shape if coils > 1 else noise.size == max(noise.shape)
    is_scan = np.iscomplexobj(noise) and has_coils and noise.size >= 10 * coils**2 and noise.any()
    return {"noise_scan": noise} | options if is_scan else options
