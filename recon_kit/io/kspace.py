"""MRI scans from a file's array."""

import warnings
from typing import Any

import numpy as np
import torch

from recon_kit.arrays import Array, as_array
from recon_kit.io.contents import Contents
from recon_kit.io.guesses import looks_encoded, looks_like_spokes, sampled_alike
from recon_kit.io.options import for_slice, option_value, with_found_noise
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.centring import is_split, off_centre, origin_to_centre
from recon_kit.physics.mri.scans import MRIScan, NonCartesianScan
from recon_kit.physics.mri.whitening import noise_covariance
from recon_kit.physics.scan import Scan

TRAJECTORY_OPTIONS = ("trajectory", "shape", "sensitivities", "noise_scan", "real")
LOUDER = 10  # than its noise scan; fine detail can make the data seem a few times as loud


def kspace_scans(data: Array, partitions: int, options: dict[str, Any]) -> list[Scan]:
    """``data`` is (slices, coils, rows, cols), where each volume's ``partitions`` are k-space."""
    if "shape" in options:
        raise ValueError("shape goes with a trajectory. To trim the image, pass crop.")
    centre = options.pop("centre", False)
    if partitions > 1:
        data = _partitions_to_slices(data.reshape(-1, partitions, *data.shape[1:]), centre)
    if centre:
        data, options = _recentred(data, options)
    scans: list[Scan] = []
    for number, coils in enumerate(data):
        own = for_slice(options, number)
        if not coils.any():  # a blank slice cannot show what was measured
            own.setdefault("mask", data.any((0, 1)))
        reference = own.pop("calibration", None)
        if reference is not None and reference.any() and "sensitivities" not in own:
            own["sensitivities"] = MRIScan(reference, check=False).sensitivities
        if "noise_scan" in own and coils.any():
            own["noise_scan"] = _as_loud_as(coils, own["noise_scan"])
        scans.append(MRIScan(coils, **own))
    return scans


def warn_of_other_layouts(data: Array, partitions: int) -> None:
    """Each of these would give a wrong image, and its values alone cannot prove it."""
    coils, doubts = data[len(data) // 2], []
    if partitions == 1 and (looks_encoded(data) or looks_encoded(coils, strict=True)):
        doubts.append(
            "This looks like 3-D k-space, whose planes are not slices or coils. If it is, call"
            " that axis 'partitions' in axes= (--axes)."
        )
    if not sampled_alike(coils):
        doubts.append(
            "These coils were sampled in different places, so they seem to be separate scans, such"
            " as two half echoes. If they are, call that axis 'slices' in axes= (--axes)."
        )
    if looks_like_spokes(coils):
        doubts.append(
            "Every line goes through the peak of k-space, as spokes and spirals do. If they are"
            " not on a grid, pass their trajectory= (--trajectory)."
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=5)


def measured_extent(data: Array) -> Array:
    """(rows, cols): False in the zeros that pad k-space, which fastMRI's masks cover too."""
    filled: Any = np.asarray(data.any((0, 1)))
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


def _partitions_to_slices(volumes: Array, centre: bool) -> Array:
    """An axis that is fully sampled can be transformed first, which leaves separate slices."""
    used = np.flatnonzero(volumes[0].any((1, 2, 3)))
    if not sampled_alike(volumes[0]) or np.count_nonzero(np.diff(used) > 1) > 1:
        warnings.warn(
            "This 3-D k-space is undersampled along its partitions, so its slices will fold into"
            " each other. Call its fully sampled readout axis 'partitions' in axes= (--axes).",
            stacklevel=6,
        )
    slices = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(volumes, 1), axis=1, norm="ortho"), 1)
    if centre:
        energy = np.square(np.abs(slices)).sum((0, 2, 3, 4), dtype=float)
        middle = slice(len(energy) // 4, -(len(energy) // 4) or None)
        if np.fft.fftshift(energy)[middle].sum() > energy[middle].sum():
            slices = np.fft.fftshift(slices, 1)
    return slices.reshape(-1, *slices.shape[2:])


def _recentred(data: Array, options: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
    """K-space and its mask, with both the peak and the image in the middle."""
    axes = off_centre(data.reshape(-1, *data.shape[-2:]))[1]
    data = np.fft.fftshift(data, axes)
    if "mask" in options:
        options = options | {"mask": np.fft.fftshift(options["mask"], axes)}
    coils = data.reshape(-1, *data.shape[-2:])
    return origin_to_centre(data) if is_split(coils, margin=1) else data, options


def non_cartesian_scan(contents: Contents, options: dict[str, Any]) -> Scan:
    for name in options.keys() - {*TRAJECTORY_OPTIONS, "noise"}:
        raise ValueError(f"with a trajectory, it has no option {name!r}.")
    points, shape = _cycles_per_pixel(options.pop("trajectory"), options.pop("shape", None))
    samples, places = contents.array.squeeze(), points.shape[:-1]
    if not np.iscomplexobj(samples) and samples.shape != places and 2 in samples.shape:
        real, imaginary = np.moveaxis(samples, -1 if samples.shape[-1] == 2 else 0, 0)
        samples = real + 1j * imaginary
    if samples.shape[:-1] == places and samples.shape[1:] != places:
        samples = np.moveaxis(samples, -1, 0)
    coils = 1 if samples.shape == places else len(samples)
    found = {"noise": options.pop("noise")} if "noise" in options else {}
    for name, value in with_found_noise(options, found, coils).items():
        if name == "noise_scan" or isinstance(value, Contents):
            options[name] = option_value(name, value, None, (1, coils, *shape))
    return NonCartesianScan(samples, points, shape, **for_slice(options, 0))


def _cycles_per_pixel(trajectory: Any, shape: Any) -> tuple[Array, tuple[int, int]]:
    """The trajectory as (..., 2), and the image's shape."""
    is_bart = isinstance(trajectory, Contents) and trajectory.format == "BART"
    points = trajectory.array if isinstance(trajectory, Contents) else trajectory
    points = as_array(points, "trajectory", ()).squeeze()
    if points.imag.any():  # one complex number for each sample
        points = np.stack([points.real, points.imag], -1)
    is_last = points.shape[-1] == 2 or (points.shape[-1] == 3 and len(points) > 3)
    points = points.real if is_last and not is_bart else np.moveaxis(points.real, 0, -1)
    if points.shape[-1] == 3 and points[..., 2].any():
        raise ValueError("The trajectory is 3-D, and only slices can be reconstructed.")
    points = points[..., :2] if points.shape[-1] == 3 else points
    reach = float(np.abs(points).max())
    if is_bart or reach > np.pi + 0.01:  # cycles per image
        shape = (2 * int(np.ceil(reach - 1e-3)),) * 2 if shape is None else shape
        points = points / np.asarray(shape)
    if shape is None:
        raise ValueError("the trajectory does not tell the image's size. Pass shape (--shape).")
    return points, tuple(shape)
