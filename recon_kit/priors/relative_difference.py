"""The relative difference prior of Nuyts et al. 2002, which clinical PET scanners use.

R(u) = Σⱼ Σₖ wⱼₖ·(uⱼ − uₖ)² / (uⱼ + uₖ + 2·|uⱼ − uₖ| + ε), over the neighbours k of each pixel j.
"""

from typing import NamedTuple

import torch
from torch import Tensor

EPSILON = 1e-3  # for an image that peaks near 1; it keeps the prior smooth where there is air
BOWSHER_NEIGHBOURS = 5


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
    """R's gradient at a batch of images, and a diagonal matrix that bounds its Hessian there."""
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
