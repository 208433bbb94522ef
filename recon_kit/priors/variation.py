"""Total variation: periodic differences, their shrinkage, and the TV denoiser.

A field has shape (corners, 2, ..., rows, cols). Each pixel has a gradient towards each of its four
corners, and TV is the mean of their lengths. A single corner would favour one diagonal.
"""

import torch
from torch import Tensor, fft

CORNERS = ((1, 1), (1, -1), (-1, 1), (-1, -1))


def gradient(image: Tensor) -> Tensor:
    down, across = ({s: image.roll(-s, axis) - image for s in (1, -1)} for axis in (-2, -1))
    pairs = [part for row, col in CORNERS for part in (down[row], across[col])]
    return torch.stack(pairs).unflatten(0, (len(CORNERS), 2))


def gradient_adjoint(field: Tensor) -> Tensor:
    """The adjoint of :func:`gradient`, as a mean over the corners."""
    image = torch.zeros_like(field[0, 0])
    for (row, col), (down, across) in zip(CORNERS, field, strict=True):
        image += down.roll(row, -2) - down + across.roll(col, -1) - across
    return image / len(CORNERS)


def laplacian_spectrum(shape: tuple[int, int], device: torch.device) -> Tensor:
    """The eigenvalues of ``gradient_adjoint(gradient(·))``, in the layout of centred k-space."""
    down, across = (fft.fftshift(fft.fftfreq(side, device=device)) for side in shape)
    return 4 * torch.sin(torch.pi * down[:, None]) ** 2 + 4 * torch.sin(torch.pi * across) ** 2


def lengths(field: Tensor) -> Tensor:
    squares = field.real.square() + field.imag.square() if field.is_complex() else field.square()
    return (squares[:, :1] + squares[:, 1:]).sqrt()


def shrink(field: Tensor, sizes: Tensor, threshold: float | Tensor) -> Tensor:
    """Soft thresholding: reduce the entries' magnitudes, ``sizes``, by ``threshold``."""
    return field * (1 - threshold / sizes.clamp_min(1e-20)).relu()


def tv_prox(
    image: Tensor, weight: Tensor, steps: int, dual: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Approximately minimise ½‖u − image‖² + weight·TV(u). Return u and the dual variable.

    This is Beck and Teboulle's fast projected gradient on the dual problem.
    """
    extrapolated = dual = torch.zeros_like(gradient(image)) if dual is None else dual
    for k in range(steps):
        moved = extrapolated + gradient(image - gradient_adjoint(extrapolated)) / 8
        previous, dual = dual, moved - shrink(moved, lengths(moved), weight)
        extrapolated = dual + k / (k + 3) * (dual - previous)
    return image - gradient_adjoint(dual), dual


def tv_denoiser(image: Tensor, sigma: Tensor) -> Tensor:
    """Rudin, Osher and Fatemi (1992). The best weight grows a little faster than the noise."""
    contrast = image.amax((-2, -1), keepdim=True) - image.amin((-2, -1), keepdim=True)
    return tv_prox(image, 1.35 * sigma * (sigma / (contrast + sigma)) ** 0.25, steps=15)[0]
