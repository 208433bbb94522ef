"""Iterations for the Poisson likelihood: EM, and the paper's projected scaled gradient step."""

from collections.abc import Iterator

import torch
from torch import Tensor

from recon_kit.physics.fourier import PLANE
from recon_kit.physics.pet import PETScan

HALVINGS = 12


def em(scan: PETScan, start: Tensor, subsets: int = 1) -> Iterator[Tensor]:
    """Shepp and Vardi's EM; with several subsets, Hudson and Larkin's OSEM."""
    image = start
    while True:
        image = scan.prox(image, 0.0, image, passes=1, subsets=subsets)
        yield image


def scaled_gradient_step(
    scan: PETScan, anchor: Tensor, weight: float | Tensor, start: Tensor, step: float = 0.5
) -> Tensor:
    """One step of Eq. 19–21 on Eq. 17, halved for any image whose objective it would raise."""

    def value(image: Tensor) -> Tensor:
        return scan.cost(image) + (weight / 2 * (image - anchor).square()).sum(PLANE)

    sensitivity = scan.projector.sensitivity
    gradient = scan.adjoint(1 - scan.measured / scan._mean_counts(start)) + weight * (
        start - anchor
    )
    direction = torch.where(sensitivity > 0, start / sensitivity, 0) * gradient
    before = value(start)
    for _ in range(HALVINGS):
        image = (start - step * direction).relu()
        worse = (value(image) > before)[..., None, None]
        if not worse.any():
            break
        direction = torch.where(worse, direction / 2, direction)
    return torch.where(worse, start, image)
