"""Receive coils, each of which sees the image through its own sensitivity."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from recon_kit.physics.batch import replaced, total
from recon_kit.physics.fourier import PLANE, blur, fourier, mirror
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.noise import outermost
from recon_kit.physics.mri.trajectory import Trajectory, density_preconditioner
from recon_kit.physics.operator import Linear, Operator

MAX_COILS = 128
Sampling = Cartesian | Trajectory  # with an axis of length 1 for the coils, so that it broadcasts


class Coils(Operator):
    """The ``sampling`` of each of the ``maps`` (coils, rows, cols) times the image.

    Where the body folds over, a pixel holds two tissues, each with its own set of maps. Then the
    second set's maps and image lie below the first's, and solvers see one image of twice the rows.
    """

    def __init__(
        self, sampling: Sampling, maps: Tensor, data_shape: tuple[int, ...], real: bool = False
    ) -> None:
        self.sampling, self.maps, self.data_shape, self.real = sampling, maps, data_shape, real
        self.shape = (maps.shape[-2], maps.shape[-1])
        self.sets = self.shape[0] // sampling.shape[0]
        self.strength = torch.linalg.vector_norm(maps.abs(), dim=-3)

    def coil_images(self, image: Tensor) -> Tensor:
        """What each coil sees, (..., coils, rows, cols)."""
        by_set = image[..., None, :, :].chunk(self.sets, -2)
        return _sum_of_products(self.maps.chunk(self.sets, -2), by_set)

    def forward(self, image: Tensor) -> Tensor:
        images = self.coil_images(image)
        return self.sampling.forward(images).reshape(*images.shape[:-3], *self.data_shape)

    def adjoint(self, data: Tensor) -> Tensor:
        return self._combine(self.sampling.adjoint(self._by_coil(data)))

    def normal(self, image: Tensor) -> Tensor:
        return self._combine(self.sampling.normal(self.coil_images(image)))

    def gain(self) -> Tensor:
        seen = total(self.strength) / total(self.strength > 0).clamp_min(1)
        return torch.where(seen > 0, seen, 1)

    def normalised(self) -> Self:
        factor = self.gain().reciprocal()
        return replaced(self, maps=self.maps * factor[..., None], strength=self.strength * factor)

    def preconditioner(self, shift: float | Tensor) -> Linear:
        if self.sampling.exact:
            return lambda image: image
        even_out = density_preconditioner(self.density(), shift / self.gain() ** 2)
        return lambda image: even_out(image).real if self.real else even_out(image)

    def first_image(self, data: Tensor) -> Tensor:
        if not self.sampling.exact:
            return super().first_image(data)
        power = self.strength.square().clamp_min(1e-3 * self.gain().square())
        return self.adjoint(data) * power.reciprocal()

    def fit_to_noise(self, data: Tensor, image: Tensor, noise: Tensor) -> Tensor:
        """The image is zero where all maps are."""
        return super().fit_to_noise(data, image, noise) * (self.strength > 0)

    def signal_share(self, residual: Tensor, gradient: Tensor, noise: Tensor) -> Tensor:
        """Most of many coils' noise fits no image, so the gradient shows a faint signal better."""
        trace = self.density().mean(PLANE, keepdim=True) * total(self.strength.square())
        expected = noise.square() * trace * (1 if self.real else 2)
        in_gradient = 1 - expected / (total(gradient.abs().square()) + 1e-20)
        return torch.maximum(super().signal_share(residual, gradient, noise), in_gradient)

    def noise(self, data: Tensor) -> Tensor:
        batch, radius = data.shape[: -len(self.data_shape)], self.sampling.radius().flatten()
        scans = data.reshape(-1, self.maps.shape[-3], len(radius))
        measured = [slice(None)] * len(scans)
        if isinstance(self.sampling, Cartesian):
            measured = self.sampling.sampled.reshape(len(scans), -1)  # type: ignore[assignment]
        pairs = zip(scans, measured, strict=True)
        estimates = [noise_across_coils(each[:, on], radius[on]) for each, on in pairs]
        return torch.stack(estimates).reshape(*batch, 1, 1)

    def model_error(self, data: Tensor, passes: int | Tensor) -> Tensor:
        """From the least-squares residual. Maps are least exact where the body leaves the image."""
        if not self.sampling.exact:
            return super().model_error(data, passes)
        residual = data - self.forward(self.solve(self.adjoint(data), 1e-3, passes))
        power = torch.view_as_real(self.sampling.adjoint(self._by_coil(residual))).square()
        variance = power.mean(-4).mean(-1) / self.density().mean(PLANE, keepdim=True)
        return blur(variance, 1).tile(self.sets, 1)

    def samples(self) -> Tensor:
        each = torch.as_tensor(self.sampling.samples())
        return self.maps.shape[-3] * (each[..., 0] if each.ndim else each)

    def sampling_rate(self) -> Tensor:
        """Coils fill in missing samples, and so raise the rate by the root of their number."""
        return self.density().clamp_max(1).mean(PLANE, keepdim=True) * self.maps.shape[-3] ** 0.5

    def known_spectrum(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """Roughly what one coil would have measured on the grid, and where."""
        density, blank = self.density(), torch.zeros_like(self.strength)
        coverage = (density + mirror(density) if self.real else density).clamp_max(1)
        return coverage.expand_as(blank), self.residual_spectrum(data, blank)

    def residual_spectrum(self, data: Tensor, image: Tensor) -> Tensor:
        return fourier(self.adjoint(data - self.forward(image))) / self.density().clamp_min(1)

    def density(self) -> Tensor:
        """Samples in each cell of the image's k-space."""
        return self.sampling.density()[..., 0, :, :].repeat_interleave(self.sets, -2)

    def _by_coil(self, data: Tensor) -> Tensor:
        batch = data.shape[: -len(self.data_shape)]
        return data.reshape(*batch, self.maps.shape[-3], *self.sampling.data_shape)

    def _combine(self, images: Tensor) -> Tensor:
        maps = self.maps.unflatten(-2, (self.sets, -1))
        images = images[..., None, :, :]
        if maps.is_cpu:  # One coil at a time stays in the cache, which is several times faster.
            image = _sum_of_products(maps.conj().unbind(-4), images.unbind(-4))
        else:
            image = (maps.conj() * images).sum(-4)
        return (image.real if self.real else image).flatten(-3, -2)


def _sum_of_products(firsts: Sequence[Tensor], seconds: Sequence[Tensor]) -> Tensor:
    """It adds in place, so that the products are never stored."""
    result = firsts[0] * seconds[0]
    for first, second in zip(firsts[1:], seconds[1:], strict=True):
        result.addcmul_(first, second)
    return result


def noise_across_coils(samples: Tensor, radius: Tensor) -> Tensor:
    """The standard deviation of the noise in each part of (coils, samples).

    The signal has low rank across the coils, so the small singular values measure the noise.
    """
    outer = samples[:, outermost(radius, 10 * len(samples))].cpu()
    size = outer.abs().max().clamp_min(1e-30)
    strengths = torch.linalg.svdvals(outer / size)
    quiet = strengths[len(strengths) // 2 :]
    return (size * (quiet.square().mean() / (2 * outer.shape[1])).sqrt()).to(samples.device)
