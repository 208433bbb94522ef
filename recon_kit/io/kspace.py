"""MRI scans on a grid, from a file's array."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from recon_kit.arrays import Array
from recon_kit.io.guesses import looks_encoded, looks_like_spokes, sampled_alike
from recon_kit.io.options import for_slice
from recon_kit.io.stacks import Stack
from recon_kit.io.warning import warn
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.centring import off_centre, origin_to_centre, split_axes
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.mri.whitening import noise_covariance
from recon_kit.physics.scan import Scan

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


def warn_of_other_layouts(data: Stack, may_be_3d: bool) -> None:
    """Each of these would give a wrong image, but the values alone cannot prove it."""
    coils = data.brightest
    if may_be_3d and (looks_encoded(data.finite()) or looks_encoded(coils, strict=True)):
        warn(
            "This looks like 3-D k-space, whose planes are not slices or coils. If it is, call"
            " that axis 'partitions' in axes= (--axes)."
        )
    if not sampled_alike(coils):
        warn(
            "These coils were sampled in different places, so they seem to be separate scans, such"
            " as two half echoes. If they are, call that axis 'slices' in axes= (--axes)."
        )
    if looks_like_spokes(coils):
        warn(
            "Are these lines spokes or spirals? They all go through the peak of k-space, which"
            " lines on a grid do not. If so, pass their trajectory= (--trajectory)."
        )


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
    if not sampled_alike(volumes[0]) or np.count_nonzero(np.diff(used) > 1) > 1:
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
