"""Penalties on the differences between neighbours: total variation, and relative differences.

A field has shape (corners, 2, ..., rows, cols). Each pixel has a gradient towards each of its four
corners, and TV is the mean of their lengths. A single corner would favour one diagonal.
The relative difference prior R is that of Nuyts et al. 2002, which clinical PET scanners use.
"""

from typing import NamedTuple

import torch
from torch import Tensor, fft

CORNERS = ((1, 1), (1, -1), (-1, 1), (-1, -1))

EPSILON = 1e-3  # for an image that peaks near 1; it keeps the prior smooth where there is air
BOWSHER_NEIGHBOURS = 5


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


class Neighbours(NamedTuple):
    """Each pixel's neighbours k and weights w, as (batch, neighbours, pixels)."""

    positions: Tensor
    weights: Tensor


def nearest_neighbours(images: Tensor, radius: int = 1) -> Neighbours:
    """The pixels of a square around each pixel, the nearest first, weighted by 1/distance."""
    rows, cols = images.shape[-2:]
    span = torch.arange(-radius, radius + 1, device=images.device)
    steps = torch.cartesian_prod(span, span)
    distances, order = steps.float().norm(dim=1).sort(stable=True)
    pixels = torch.arange(rows * cols, device=images.device)
    row, col = pixels // cols + steps[order[1:], :1], pixels % cols + steps[order[1:], 1:]
    inside = (row >= 0) & (row < rows) & (col >= 0) & (col < cols)
    parts = torch.where(inside, row * cols + col, pixels), inside / distances[1:, None]
    return Neighbours(*(each.expand(len(images), -1, -1) for each in parts))


def bowsher_neighbours(guide: Tensor) -> Neighbours:
    """Of the 24 pixels around each pixel, the five that are most like it in ``guide``."""
    if len(guide) > 1:  # one slice at a time, since 24 candidates for each pixel need much memory
        slices = map(bowsher_neighbours, guide.split(1))
        return Neighbours(*map(torch.cat, zip(*slices, strict=True)))
    positions, weights = nearest_neighbours(guide, radius=2)
    differences = (_at(guide, positions) - guide.flatten(1)[:, None]).abs()
    order = differences.masked_fill(weights == 0, torch.inf).argsort(dim=1, stable=True)
    chosen = order[:, :BOWSHER_NEIGHBOURS]
    return Neighbours(positions.gather(1, chosen), (weights.gather(1, chosen) > 0).float())


def gradient_and_curvature(image: Tensor, neighbours: Neighbours) -> tuple[Tensor, Tensor]:
    """The gradient of R at a batch of images, and a diagonal matrix that bounds its Hessian there.

    R(u) = Σⱼ Σₖ wⱼₖ·(uⱼ − uₖ)² / (uⱼ + uₖ + 2·|uⱼ − uₖ| + ε), over the neighbours k of pixel j.
    """
    own, other = image.flatten(1)[:, None], _at(image, neighbours.positions)
    difference = own - other
    denominator = own + other + 2 * difference.abs() + EPSILON
    ratio = difference / denominator
    by_difference = neighbours.weights * 2 * ratio * (1 - ratio.abs())
    by_sum = -neighbours.weights * ratio.square()
    curvature = 4 * neighbours.weights / denominator

    def summed(at_pixel: Tensor, at_neighbour: Tensor) -> Tensor:
        positions = neighbours.positions.flatten(1)
        return at_pixel.sum(1).scatter_add(1, positions, at_neighbour.flatten(1)).view_as(image)

    return summed(by_sum + by_difference, by_sum - by_difference), summed(curvature, curvature)


def _at(image: Tensor, positions: Tensor) -> Tensor:
    return image.flatten(1).gather(1, positions.flatten(1)).view(positions.shape)
