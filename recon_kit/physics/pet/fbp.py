"""Filtered back-projection, for angles spread evenly over a half or a whole turn."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, fft

from recon_kit.arrays import Array
from recon_kit.physics.pet.geometry import Geometry
from recon_kit.physics.pet.system_matrix import Projector

Window = Callable[[Tensor], Tensor]  # cycles per pixel → gain


def low_pass(cutoff: float | Tensor) -> Window:
    """A Butterworth window that halves the frequency ``cutoff``, in cycles per pixel."""
    return lambda frequency: 1 / (1 + (frequency / cutoff) ** 4)


def ramp_filter(sinogram: Tensor, geometry: Geometry, window: Window) -> Tensor:
    """Weight each frequency along the bins by |frequency|·window."""
    offsets = np.array(geometry.offsets)
    even = np.linspace(offsets[0], offsets[-1], len(offsets))
    if np.abs(offsets - even).max() < 0.01 * abs(even[1] - even[0]):
        return _even_ramp_filter(sinogram, geometry.spacing, window)
    there, back = (
        _interpolation(*ends).to(sinogram) for ends in ((offsets, even), (even, offsets))
    )
    return back @ _even_ramp_filter(there @ sinogram, geometry.spacing, window)


def _interpolation(known: Array, wanted: Array) -> Tensor:
    """The matrix of linear interpolation, from values at ``known`` places to ``wanted`` ones."""
    order = np.argsort(known)
    columns = [np.interp(wanted, known[order], unit[order]) for unit in np.eye(len(known))]
    return torch.from_numpy(np.stack(columns, 1).astype(np.float32))


def _even_ramp_filter(sinogram: Tensor, spacing: float, window: Window) -> Tensor:
    bins = sinogram.shape[-2]
    # Sampling the ramp's kernel, not the ramp itself, gets the mean level right.
    lag = fft.fftfreq(2 * bins, 1 / (2 * bins), device=sinogram.device).round()
    kernel = torch.where(lag % 2 == 1, -1 / (torch.pi * lag) ** 2, 0.25 * (lag == 0))
    frequency = fft.rfftfreq(2 * bins, spacing, device=sinogram.device)[:, None]
    response = fft.rfft(kernel).real[:, None] / spacing * window(frequency)
    return fft.irfft(fft.rfft(sinogram, 2 * bins, dim=-2) * response, dim=-2)[..., :bins, :]


def mean_over_rays(projector: Projector, sinogram: Tensor) -> Tensor:
    """For each pixel, the mean of the rays through it, damped where many angles miss it."""
    sensitivity = projector.sensitivity
    widest_gap = np.abs(np.diff(projector.geometry.offsets)).max()
    full = len(projector.geometry.angles) / (max(projector.shape) ** 2 * widest_gap)
    return projector.adjoint(sinogram) / sensitivity.clamp_min(0.8 * full)


def filtered_back_projection(projector: Projector, integrals: Tensor, window: Window) -> Tensor:
    """The image whose line integrals are ``integrals``, as far as ``window`` lets it through."""
    filtered = ramp_filter(integrals * max(projector.shape), projector.geometry, window)
    return torch.pi * mean_over_rays(projector, filtered)
