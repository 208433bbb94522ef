"""Gaussian noise with any operator: one coil, many coils, any trajectory, or a user's own."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, as_array, check_count, check_number
from recon_kit.physics.batch import like, replaced
from recon_kit.physics.operator import Operator, differentiable
from recon_kit.physics.scan import DataStep, ModelCheck, Scan, check_weight

STEP_PASSES = 4  # of conjugate gradients, in a data step
MODEL_ERROR = 0.06  # a real scanner differs from its model by about this fraction of the signal
MISFIT_LIMIT = 2.0
Function = Callable[[Array], Any]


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


class OperatorScan(GaussianScan):
    """``data`` = forward(image) + Gaussian noise, so that the cost is ½‖forward(u) − data‖².

    Args:
        data: An array of any shape, real or complex.
        forward, adjoint: Functions from one NumPy array to another, checked to be adjoint. The
            image has the shape of ``adjoint(data)``, and is real if ``adjoint(data)`` is real.
            It may be a stack (count, rows, cols), such as the coefficients of a subspace model.
        noise: The standard deviation of the real and of the imaginary part, in the data's units.
            By default it is estimated from the least-squares residual.

    >>> scan = OperatorScan(np.ones((4, 4)), lambda u: 2 * u, lambda f: 2 * f, noise=0.1)
    >>> scan.cost(np.full((4, 4), 0.5))
    0.0
    """

    def __init__(
        self, data: ArrayInput, forward: Function, adjoint: Function, noise: float | None = None
    ) -> None:
        values = as_array(data, "data", ())
        operator = Functions(forward, adjoint, values)
        sigma = operator.noise(torch.from_numpy(values)).item() if noise is None else noise
        super().__init__(values, operator, sigma)
        self.unknown = operator.unknown

    # Solvers see a stack as one image, with its planes one below the other.

    def as_image(self, image: ArrayInput) -> Tensor:
        is_stack = len(self.unknown) == 3 and np.shape(image)[-3:] == self.unknown
        return (
            self._tensor(image, "image", self.unknown).flatten(-3, -2)
            if is_stack
            else super().as_image(image)
        )

    def given_start(self, image: ArrayInput) -> Tensor:
        return super().given_start(self.as_image(image))

    def result(self, image: Any) -> Any:
        return image.reshape(*image.shape[:-2], *self.unknown)

    def adjoint(self, data: ArrayInput) -> Any:
        image = super().adjoint(data)
        return image if isinstance(data, Tensor) else self.result(image)

    def prox(self, anchor: ArrayInput, weight: float | Tensor, *, passes: int = 50) -> Any:
        return super().prox(anchor, weight, passes=passes).reshape(np.shape(anchor))

    def initial(self) -> Array:
        return self.result(super().initial())

    def __repr__(self) -> str:
        size, kind = "×".join(map(str, self.unknown)), "real" if self.real else "complex"
        return f"OperatorScan({size}, {kind}, noise {self.data_noise().item():.3g})"

    def arguments(self) -> dict[str, Any]:
        raise ValueError(
            "An OperatorScan cannot be saved or cached, since its functions are code."
            " Save its result."
        )


class Functions(Operator):
    """An operator made of two NumPy functions, for data like ``data``."""

    factor = 1.0

    def __init__(self, forward: Function, adjoint: Function, data: Array) -> None:
        if not (callable(forward) and callable(adjoint)):
            raise TypeError("forward and adjoint must be functions, each of one array.")
        image = as_array(adjoint(data.copy()), "adjoint's output", (2, 3))
        self.unknown, image = image.shape, image.reshape(-1, image.shape[-1])
        self.functions, self.data_shape = (forward, adjoint), data.shape
        self.shape, self.real = (len(image), image.shape[1]), not np.iscomplexobj(image)
        generator = torch.Generator().manual_seed(0)
        probe, white = (
            torch.randn(each.shape, dtype=torch.from_numpy(each).dtype, generator=generator)
            for each in (image, data)
        )
        self._check_adjoint(probe, white)
        self.largest = self.norm(probe).item()

    def forward(self, image: Tensor) -> Tensor:
        return differentiable(image, self._forward, self._adjoint)

    def adjoint(self, data: Tensor) -> Tensor:
        return differentiable(data, self._adjoint, self._forward)

    def _forward(self, image: Tensor) -> Tensor:
        image = self.factor * image.reshape(*image.shape[:-2], *self.unknown)
        return _each(self.functions[0], "forward", image, len(self.unknown), self.data_shape)

    def _adjoint(self, data: Tensor) -> Tensor:
        image = _each(self.functions[1], "adjoint", data, len(self.data_shape), self.unknown)
        image = image.reshape(*image.shape[: -len(self.unknown)], *self.shape)
        return self.factor * (image.real if self.real else image)

    def gain(self) -> float:
        return self.largest * self.factor

    def normalised(self) -> Self:
        return replaced(self, factor=1 / self.largest)

    def noise(self, data: Tensor) -> Tensor:
        """The least-squares residual of one scan's data, divided by that of white noise."""
        white = torch.randn(
            data.shape, dtype=data.dtype, generator=torch.Generator().manual_seed(1)
        )
        both = torch.stack([data, white * (2**0.5 if white.is_complex() else 1)])
        fitted = self.solve(self.adjoint(both), 1e-3 * self.gain() ** 2, 40)
        of_data, of_noise = map(_norm, both - self.forward(fitted))
        return torch.tensor(of_data / of_noise if of_noise > 0.05 * _norm(white) else 0.0)

    def _check_adjoint(self, image: Tensor, white: Tensor) -> None:
        """Check ⟨Au, f⟩ = ⟨u, Aᵀf⟩. With f ∝ Au, both sides are far above the rounding error."""
        predicted = self.forward(image)
        if not predicted.any():
            raise ValueError("forward gives zeros for a random image, so it measures nothing.")
        if predicted.is_complex() and not white.is_complex():
            raise ValueError("forward gives complex values, but the data is real.")
        for data in (predicted / _norm(predicted), white / _norm(white)):
            left = (predicted.conj() * data).real.sum()
            right = (image.conj() * self.adjoint(data)).real.sum()
            if not abs(left - right) <= 1e-3 * _norm(predicted) / max(
                predicted.numel() ** 0.5 / 50, 1
            ):
                raise ValueError(
                    f"adjoint is not the adjoint of forward: ⟨Au, f⟩ = {left:.5g}, but ⟨u, Aᵀf⟩ ="
                    f" {right:.5g}. Look for a missing conjugate, a constant factor, an inverse in"
                    " place of the adjoint, or a different boundary condition."
                )


def _each(
    function: Function, name: str, values: Tensor, rank: int, shape: tuple[int, ...]
) -> Tensor:
    """Apply ``function`` to a copy of each item of a batch."""
    items = values.reshape(-1, *values.shape[-rank:]).cpu().resolve_conj().numpy()
    outputs = [as_array(function(item.copy()), f"output of {name}", ()) for item in items]
    if outputs[0].shape != shape:
        raise ValueError(f"{name} gave shape {outputs[0].shape}, where {shape} is needed.")
    stacked = torch.from_numpy(np.stack(outputs)).to(values.device)
    return stacked.reshape(*values.shape[:-rank], *shape)


def _norm(values: Tensor) -> float:
    return float(np.linalg.norm(values.numpy().astype(np.complex128)))
