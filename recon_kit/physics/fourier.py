"""The centred, unitary Fourier transform, and filters built on the FFT."""

import torch
from torch import Tensor, fft

PLANE = (-2, -1)


def fourier(image: Tensor) -> Tensor:
    return fft.fftshift(fft.fft2(fft.ifftshift(image, PLANE), norm="ortho"), PLANE)


def inverse_fourier(kspace: Tensor) -> Tensor:
    return fft.fftshift(fft.ifft2(fft.ifftshift(kspace, PLANE), norm="ortho"), PLANE)


def mirror(kspace: Tensor) -> Tensor:
    """Put the sample at frequency −k in the place of k."""
    rows, cols = kspace.shape[-2:]
    return kspace.flip(PLANE).roll((1 - rows % 2, 1 - cols % 2), PLANE)


def blur(image: Tensor, width: float | Tensor) -> Tensor:
    """A periodic Gaussian blur with a standard deviation of ``width`` pixels."""
    down, across = (fft.fftfreq(side, device=image.device) for side in image.shape[-2:])
    window = torch.exp(-2 * (torch.pi * width) ** 2 * (down[:, None] ** 2 + across**2))
    blurred = fft.ifft2(fft.fft2(image) * window)
    return blurred if image.is_complex() else blurred.real


def smooth_phase(image: Tensor) -> Tensor:
    """Unit complex numbers that follow the image's slowly varying phase."""
    blurred = blur(image.detach(), 2.5)
    return torch.where(blurred == 0, 1, blurred.sgn())
