"""Gaussian noise behind any linear operator. Conjugate gradients take the data step."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, as_array, check_count
from recon_kit.physics.scan import Scan, bright_level, like, total

Operator = Callable[[Tensor], Tensor]


class LinearScan(Scan):
    """Subclasses give the operator. Solvers see it scaled by ``factor``, to a norm near 1."""

    _kind = "mri"
    data_shape: tuple[int, ...]
    factor: float | Tensor = 1.0

    @abstractmethod
    def _apply(self, image: Tensor) -> Tensor: ...

    @abstractmethod
    def _transpose(self, data: Tensor) -> Tensor: ...

    @abstractmethod
    def _norm(self) -> float | Tensor:
        """How much the operator magnifies a typical detail that it sees."""

    @abstractmethod
    def _data_noise(self) -> Tensor:
        """For a batch: the noise in each part of a measured value."""

    def forward(self, image: ArrayInput) -> Any:
        return like(self._apply(self._image(image) * self.factor), image)

    def adjoint(self, data: ArrayInput) -> Any:
        rank = len(self.data_shape)
        values = data if isinstance(data, Tensor) else torch.from_numpy(as_array(data, "data", ()))
        if values.shape[-rank:] != self.data_shape:
            raise ValueError(
                f"The data has shape {tuple(values.shape)}, but this scan needs {self.data_shape}."
            )
        values = values.to(torch.complex64 if values.is_complex() else torch.float32)
        image = self._transpose(values.to(self.measured.device)) * self.factor
        return like(image.real if self.real else image, data)

    def cost(self, image: ArrayInput) -> Any:
        """½‖Au − f‖²."""
        residual = self.forward(self._image(image)) - self.measured
        return like(self._energy(residual)[..., 0, 0] / 2, image)

    def prox(self, anchor: ArrayInput, weight: float | Tensor, *, passes: int = 50) -> Any:
        """Approximate: so many ``passes`` of conjugate gradients, from the anchor."""
        target, weight = self._image(anchor), self._weight(weight)
        pull = self.adjoint(self.measured - self.forward(target))
        steps = check_count(passes, "passes")
        return like(target + self._solve(pull, weight, steps), anchor)

    def initial(self) -> Array:
        """A few steps towards the least-squares image."""
        return self._first_image().cpu().contiguous().numpy()

    def _first_image(self) -> Tensor:
        return self._solve(self.adjoint(self.measured), 0.01 * self._norm() ** 2, 8)

    def _normal(self, image: Tensor) -> Tensor:
        return self.adjoint(self.forward(image))

    def _preconditioner(self, weight: float | Tensor) -> Operator:
        return lambda image: image

    def _solve(self, pull: Tensor, weight: float | Tensor, steps: int) -> Tensor:
        """(AᵀA + weight)⁻¹·pull."""
        return conjugate_gradients(
            lambda image: self._normal(image) + weight * image,
            pull,
            steps,
            self._preconditioner(weight),
        )

    def _energy(self, data: Tensor) -> Tensor:
        """The squared norm of each scan's data, shaped to broadcast against its image."""
        flat = data.flatten(-len(self.data_shape))
        return torch.linalg.vecdot(flat, flat).real[..., None, None]

    def _values(self) -> int | Tensor:
        """How many real numbers were measured."""
        return self.measured[0].numel() * (2 if self.measured.is_complex() else 1)

    def _noise(self) -> Tensor:
        return self._data_noise() / (self._norm() * self.factor)

    def _rate(self) -> Tensor:
        """Nothing says that the samples are few."""
        return torch.ones(1, 1, 1, device=self.measured.device)

    def _fit_to_noise(self, image: Tensor, noise: Tensor) -> Tensor:
        """``image`` plus a step towards the data, as long as its residual exceeds the ``noise``."""
        residual = self.measured - self.forward(image)
        excess = 1 - noise.square() * self._values() / (self._energy(residual) + 1e-20)
        return image + excess.clamp_min(0) * self._solve(self.adjoint(residual), 0.05, 2)

    def _peak(self) -> Tensor:
        return bright_level(self._first_image().abs())

    def _divided_by(self, peak: Tensor) -> Self:
        scan = copy.copy(self)
        scan.factor = 1 / self._norm()
        divisor = (peak / scan.factor).reshape(-1, *[1] * len(self.data_shape))
        scan.measured = self.measured * divisor.reciprocal()
        return scan


def conjugate_gradients(
    matrix: Operator, target: Tensor, steps: int, precondition: Operator = lambda image: image
) -> Tensor:
    """Approach matrix⁻¹·target from zero, for each image of a batch on its own."""

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return total((a.conj() * b).real)

    # Squares of very small or very large units would leave float32's range.
    size = target.abs().amax((-2, -1), keepdim=True).clamp_min(1e-30)
    solution, residual = torch.zeros_like(target), target * size.reciprocal()
    direction = precondition(residual)
    first = energy = dot(residual, direction)
    for _ in range(steps):
        product = matrix(direction)
        curvature = dot(direction, product)
        # Once only rounding is left, further steps would amplify it.
        step = torch.where((energy > 1e-12 * first) & (curvature > 0), energy / curvature, 0)
        solution, residual = solution + step * direction, residual - step * product
        preconditioned = precondition(residual)
        previous, energy = energy, dot(residual, preconditioned)
        direction = preconditioned + torch.where(step > 0, energy / previous, 0) * direction
    return solution * size
