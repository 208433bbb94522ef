"""MRI scans from a file's array."""

import os
from typing import Any

import numpy as np

from recon_kit.arrays import Array, as_array
from recon_kit.io.contents import Contents
from recon_kit.io.options import for_slice, from_file, option_value
from recon_kit.physics.centring import recentred
from recon_kit.physics.mri import MRIScan, NonCartesianScan
from recon_kit.physics.scan import Scan


def kspace_scans(data: Array, is_volume: bool, options: dict[str, Any]) -> list[Scan]:
    if "shape" in options:
        raise ValueError("shape goes with a trajectory. To trim the image, pass crop.")
    if options.pop("centre", False):
        data, mask = recentred(data, options.get("mask"))
        options |= {} if mask is None else {"mask": mask}
    if is_volume:  # the readout is fully sampled, so its transform leaves separate slices
        data = np.fft.fftshift(np.fft.ifft(np.fft.ifftshift(data, 0), axis=0, norm="ortho"), 0)
    scans: list[Scan] = []
    for number, coils in enumerate(data):
        own = for_slice(options, number)
        if not coils.any():  # a blank slice cannot show what was measured
            own.setdefault("mask", data.any((0, 1)))
        scans.append(MRIScan(coils, **own))
    return scans


def non_cartesian_scan(contents: Contents, options: dict[str, Any]) -> Scan:
    for name in options.keys() - {"trajectory", "shape", "sensitivities", "real"}:
        raise ValueError(f"with a trajectory, it has no option {name!r}.")
    points, is_bart = options.pop("trajectory"), False
    if isinstance(points, str | os.PathLike):
        file = from_file(points)
        points, is_bart = file.array, file.format.startswith("BART")
    points = as_array(points, "trajectory", ()).squeeze()
    if points.imag.any():  # one complex number for each sample
        points = np.stack([points.real, points.imag], -1)
    points = (
        points.real if points.shape[-1] == 2 and not is_bart else np.moveaxis(points.real, 0, -1)
    )
    if points.shape[-1] == 3 and points[..., 2].any():
        raise ValueError("The trajectory is 3-D, and only slices can be reconstructed.")
    points = points[..., :2] if points.shape[-1] == 3 else points
    reach, shape = float(np.abs(points).max()), options.pop("shape", None)
    if is_bart or reach > np.pi + 0.01:  # cycles per image
        shape = (2 * int(np.ceil(reach - 1e-3)),) * 2 if shape is None else shape
        points = points / np.asarray(shape)
    if shape is None:
        raise ValueError("the trajectory does not tell the image's size. Pass shape (--shape).")
    samples = contents.array.squeeze()
    if samples.shape[:-1] == points.shape[:-1] and samples.shape[1:] != points.shape[:-1]:
        samples = np.moveaxis(samples, -1, 0)
    maps = options.get("sensitivities")
    if isinstance(maps, str | os.PathLike):
        options["sensitivities"] = option_value("sensitivities", maps, None, samples[:1])[0]
    return NonCartesianScan(samples, points, tuple(shape), **options)
