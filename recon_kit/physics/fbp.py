"""Filtered back-projection, for angles spread evenly over a half or a whole turn."""

from collections.abc import Callable

import torch
from torch import Tensor, fft

from recon_kit.physics.projector import Projector

Window = Callable[[Tensor], Tensor]  # cycles per pixel → gain


def low_pass(cutoff: float | Tensor) -> Window:
    """A Butterworth window that halves the frequency ``cutoff``, in cycles per pixel."""
    return lambda frequency: 1 / (1 + (frequency / cutoff) ** 4)


def ramp_filter(sinogram: Tensor, spacing: float, window: Window) -> Tensor:
    """Weight each frequency along the bins, ``spacing`` pixels apart, by |frequency|·window."""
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
    full = len(projector.geometry.angles) / (max(projector.shape) * projector.geometry.spacing)
    return projector.adjoint(sinogram) / sensitivity.clamp_min(0.8 * full)


def filtered_back_projection(projector: Projector, integrals: Tensor, window: Window) -> Tensor:
    """The image whose line integrals are ``integrals``, as far as ``window`` lets it through."""
    filtered = ramp_filter(integrals * max(projector.shape), projector.geometry.spacing, window)
    return torch.pi * mean_over_rays(projector, filtered)
