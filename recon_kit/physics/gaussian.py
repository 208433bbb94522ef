"""Gaussian noise with any operator: one coil, many coils, any trajectory, or a user's own."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, check_count, check_number
from recon_kit.physics.batch import like, replaced
from recon_kit.physics.operator import Operator
from recon_kit.physics.scan import DataStep, ModelCheck, Scan, check_weight

STEP_PASSES = 4  # of conjugate gradients, in a data step
MODEL_ERROR = 0.06  # a real scanner differs from its model by about this fraction of the signal
MISFIT_LIMIT = 2.0


class GaussianScan(Scan):
    """``data`` = A·image + white noise, with standard deviation ``noise`` per real component.

    Without ``noise``, the operator estimates it from the data.
    """

    regime = "operator"
    sigma: Tensor | None = None

    def __init__(self, data: ArrayInput, operator: Operator, noise: float | None = None) -> None:
        super().__init__(data, operator)
        if noise is not None:
            self.sigma = torch.full((1, 1), check_number(noise, "noise"))

    def cost(self, image: ArrayInput) -> Any:
        """½‖Au − f‖²."""
        residual = self.forward(self.as_image(image)) - self.measured
        return like(self.operator.energy(residual)[..., 0, 0] / 2, image)

    def prox(self, anchor: ArrayInput, weight: float | Tensor, *, passes: int = 50) -> Any:
        """Exact for one coil on the grid. Otherwise it takes ``passes`` of conjugate gradients."""
        given = self.as_image(anchor), check_weight(weight), check_count(passes, "passes")
        return like(self.operator.prox(self.measured, *given), anchor)

    def initial(self) -> Array:
        """Zero filling; off the grid, a few steps towards the least-squares image."""
        return self.first_image().cpu().contiguous().numpy()

    def first_image(self, subsets: int | None = None) -> Tensor:
        return self.operator.first_image(self.measured)

    def data_noise(self) -> Tensor:
        """The noise's standard deviation in the real and the imaginary part of a sample."""
        return self.operator.noise(self.measured) if self.sigma is None else self.sigma

    def noise_level(self) -> Tensor:
        return self.data_noise() / self.operator.gain()

    def rescaled(self, peak: Tensor) -> Self:
        """The operator is also scaled to a gain of 1, which the methods' defaults assume."""
        factor = (peak * self.operator.gain()).reciprocal()
        return replaced(
            self,
            operator=self.operator.normalised(),
            measured=self.measured * factor.reshape(-1, *[1] * len(self.operator.data_shape)),
            sigma=None if self.sigma is None else self.sigma * factor,
        )

    def data_step(self, subsets: int | None = None) -> DataStep:
        return lambda anchor, weight, _start: self.prox(anchor, weight, passes=STEP_PASSES)

    def last_step(self) -> Callable[[Tensor], Tensor]:
        """Add back the fraction of the residual that noise cannot explain."""
        noise = self.data_noise()
        return lambda image: self.operator.fit_to_noise(self.measured, image, noise)

    def sample_weights(self) -> Tensor:
        """How much each measured value counts in the misfit."""
        return torch.ones((), device=self.measured.device)

    def normalised_residual(self, image: Tensor) -> Tensor:
        weights = self.sample_weights()
        values = self.operator.samples() * weights.mean() * (1 + self.measured.is_complex())
        signal = self.operator.energy(weights.sqrt() * self.measured)
        residual = self.operator.energy(weights.sqrt() * (self.forward(image) - self.measured))
        allowed = self.data_noise().square() * values + MODEL_ERROR**2 * signal
        return residual / allowed.clamp_min(1e-30)

    def residual_picture(self, image: Tensor) -> Tensor:
        return self.adjoint(self.measured - self.forward(image)).abs()

    def model_check(self) -> ModelCheck | None:
        if self.operator.exact:
            return None
        return ModelCheck(
            MISFIT_LIMIT,
            lambda image: self.prox(image, 1e-4, passes=6),
            lambda _images, _position: self.likely_causes(),
        )

    def likely_causes(self) -> list[str]:
        """Possible reasons why no image fits the data."""
        return ["an operator that does not match the data", "a noise level that is too low"]
