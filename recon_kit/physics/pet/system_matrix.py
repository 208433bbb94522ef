"""The system matrix of a PET scanner: a blur, the ideal projector, and a factor on each ray."""

import math
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from recon_kit.physics.operator import Operator
from recon_kit.physics.pet.projector import Projector

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class SystemMatrix(Operator):
    """factors·projector·blur. ``psf`` is the blur's full width at half maximum, in pixels."""

    real = True

    def __init__(self, projector: Projector, factors: Tensor | None, psf: float) -> None:
        self.projector, self.factors, self.psf = projector, factors, psf
        self.shape, self.data_shape = projector.shape, projector.sinogram_shape

    def forward(self, image: Tensor) -> Tensor:
        integrals = self.projector.forward(self.blurred(image))
        return integrals if self.factors is None else self.factors * integrals

    def adjoint(self, data: Tensor) -> Tensor:
        weighted = data if self.factors is None else self.factors * data
        return self.blurred(self.projector.adjoint(weighted))

    @cached_property
    def sensitivity(self) -> Tensor:
        """Aᵀ1: how likely each pixel's decays are to be counted."""
        if self.factors is None:
            return self.blurred(self.projector.sensitivity)
        return self.adjoint(torch.ones_like(self.factors))

    def blurred(self, image: Tensor) -> Tensor:
        """Blur by matrix products, because the FFT's rounding would make empty pixels negative."""
        if not self.psf:
            return image
        down, across = (_gaussian(side, self.psf, image.device) for side in image.shape[-2:])
        return down @ image @ across


@lru_cache(maxsize=32)
def _gaussian(side: int, fwhm: float, device: torch.device) -> Tensor:
    lags = torch.arange(1 - side, side, device=device) * FWHM_PER_SIGMA / fwhm
    kernel = torch.exp(-(lags**2) / 2) * (lags.abs() < 5)
    position = torch.arange(side, device=device)
    return (kernel / kernel.sum())[position[:, None] - position + side - 1]
