"""A linear operator A from an image to its data: least squares with it, and its gradient."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from recon_kit.physics.batch import total

Linear = Callable[[Tensor], Tensor]


class Operator(ABC):
    """Maps images (..., rows, cols) to data (..., ``data_shape``), as tensors.

    A subclass implements ``forward`` and ``adjoint``, and may override the other methods with
    faster ones. A number for each scan of a batch has the shape (batch, 1, 1).
    """

    shape: tuple[int, int]
    data_shape: tuple[int, ...]
    real: bool  # whether the image is real
    exact = False  # whether AᵀA is diagonal in k-space, so that ``prox`` needs no iteration

    @abstractmethod
    def forward(self, image: Tensor) -> Tensor:
        """A·image."""

    @abstractmethod
    def adjoint(self, data: Tensor) -> Tensor:
        """Aᵀ·data, with the conjugate for complex values."""

    def normal(self, image: Tensor) -> Tensor:
        """AᵀA·image."""
        return self.adjoint(self.forward(image))

    def norm(self, start: Tensor) -> Tensor:
        """The largest singular value, by the power method from the image ``start``."""
        for _ in range(12):
            start = self.normal(start / start.abs().max().clamp_min(1e-30))
        start = start / start.abs().max().clamp_min(1e-30)
        return (self.energy(self.forward(start)) / total(start.abs().square() + 1e-30)).sqrt()

    def gain(self) -> float | Tensor:
        """The typical factor by which A scales the image components that it measures."""
        return 1.0

    def normalised(self) -> "Operator":
        """A divided by its gain. A subclass that overrides ``gain`` must override this too."""
        return self

    def preconditioner(self, shift: float | Tensor) -> Linear:
        """Roughly (AᵀA + shift)⁻¹, up to a factor."""
        return lambda image: image

    def solve(self, target: Tensor, shift: float | Tensor, passes: int | Tensor) -> Tensor:
        """(AᵀA + shift)⁻¹·target, by ``passes`` iterations of conjugate gradients."""
        return conjugate_gradients(
            lambda image: self.normal(image) + shift * image,
            target,
            passes,
            self.preconditioner(shift),
        )

    def prox(self, data: Tensor, anchor: Tensor, weight: float | Tensor, passes: int) -> Tensor:
        """The minimiser of ½‖Au − data‖² + weight/2·‖u − anchor‖²."""
        return anchor + self.solve(self.adjoint(data - self.forward(anchor)), weight, passes)

    def first_image(self, data: Tensor) -> Tensor:
        """A few steps towards the least-squares image."""
        return self.solve(self.adjoint(data), 0.01 * self.gain() ** 2, 8)

    def fit_to_noise(self, data: Tensor, image: Tensor, noise: Tensor) -> Tensor:
        """Move ``image`` towards the data by the part of its residual that exceeds ``noise``."""
        residual = data - self.forward(image)
        gradient = self.adjoint(residual)
        excess = self.signal_share(residual, gradient, noise).clamp_min(0)
        # Where nearly all of the residual is signal, even a small shift would leave too much.
        return image + excess * self.solve(gradient, (1 - excess).square().clamp(1e-5, 0.05), 2)

    def signal_share(self, residual: Tensor, gradient: Tensor, noise: Tensor) -> Tensor:
        """The share of a residual's energy that is not noise. ``gradient`` is its adjoint."""
        parts = self.samples() * (2 if residual.is_complex() else 1)
        return 1 - noise.square() * parts / (self.energy(residual) + 1e-20)

    def noise(self, data: Tensor) -> Tensor:
        """Estimate the noise's standard deviation per real component, from each scan's data."""
        raise ValueError(f"A {type(self).__name__} cannot estimate its noise. Pass noise=.")

    def model_error(self, data: Tensor, passes: int | Tensor) -> Tensor:
        """For each pixel, the variance of the part of the data that no image explains.

        It is 0 if the operator cannot locate that part. ``passes`` are those of :meth:`solve`.
        """
        return torch.zeros((), device=data.device)

    def known_spectrum(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """For MRI: how well each frequency is measured, from 0 to 1, and its value."""
        raise NotImplementedError

    def residual_spectrum(self, data: Tensor, image: Tensor) -> Tensor:
        """For MRI: the residual of ``image`` at each measured frequency."""
        raise NotImplementedError

    def samples(self) -> int | Tensor:
        """How many values were measured."""
        return torch.Size(self.data_shape).numel()

    def sampling_rate(self) -> float | Tensor:
        """The fraction of k-space that was sampled; 1 when unknown."""
        return 1.0

    def energy(self, data: Tensor) -> Tensor:
        """The squared norm of each scan's data."""
        flat = data.flatten(-len(self.data_shape))
        return torch.linalg.vecdot(flat, flat).real[..., None, None]


class Identity(Operator):
    """The data is the image itself."""

    def __init__(self, shape: tuple[int, int], real: bool = True) -> None:
        self.shape, self.data_shape, self.real = shape, shape, real

    def forward(self, image: Tensor) -> Tensor:
        return image

    def adjoint(self, data: Tensor) -> Tensor:
        return data


def conjugate_gradients(
    matrix: Linear, target: Tensor, steps: int | Tensor, precondition: Linear = lambda image: image
) -> Tensor:
    """Approximate matrix⁻¹·target, starting from zero, separately for each image of a batch.

    ``steps`` may differ between the images. It then lies on the CPU, so that no GPU is read.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vecdot(a.flatten(-2), b.flatten(-2)).real[..., None, None]

    # Scale first, because squares of extreme values would underflow or overflow in float32.
    size = target.detach().abs().amax((-2, -1), keepdim=True).clamp_min(1e-30)
    solution, residual = torch.zeros_like(target), target * size.reciprocal()
    direction = precondition(residual)
    first = energy = dot(residual, direction)
    limit = steps if isinstance(steps, int) else steps.to(target.device, non_blocking=True)
    for k in range(steps if isinstance(steps, int) else int(steps.max())):
        product = matrix(direction)
        curvature = dot(direction, product)
        # Once only rounding errors are left, further steps would amplify them.
        running = (energy > 1e-12 * first) & (curvature > 0) & (k < limit)
        step = running * energy / torch.where(running, curvature, 1)
        solution, residual = solution + step * direction, residual - step * product
        preconditioned = precondition(residual)
        previous, energy = energy, dot(residual, preconditioned)
        direction = (
            preconditioned + running * energy / torch.where(running, previous, 1) * direction
        )
    return solution * size


def csr_tensor(matrix: sparse.csr_array) -> Tensor:
    starts, indices, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(
            starts, indices, values, matrix.shape, check_invariants=False
        )


def sparse_product(matrix: Tensor, columns: Tensor) -> Tensor:
    """``matrix @ columns``. Torch's embedding kernel is the same product, and faster when wide."""
    if columns.shape[1] < 8:
        return matrix @ columns
    return functional.embedding_bag(
        matrix.col_indices(),
        columns.detach(),
        matrix.crow_indices(),
        mode="sum",
        per_sample_weights=matrix.values(),
        include_last_offset=True,
    )


def differentiable(values: Tensor, function: Linear, adjoint: Linear) -> Tensor:
    """``function(values)``. The gradient of a linear map is its ``adjoint``."""
    return _LinearMap.apply(values, function, adjoint)


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, function: Linear, adjoint: Linear) -> Tensor:
        ctx.maps, ctx.dtype = (adjoint, function), values.dtype
        return function(values.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        gradient = _LinearMap.apply(gradients[0], *ctx.maps)
        return (gradient.to(ctx.dtype) if ctx.dtype.is_complex else gradient.real), None, None
