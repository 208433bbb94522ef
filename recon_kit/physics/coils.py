"""Receive coils, each of which sees the image through its own sensitivity."""

from typing import Self

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array, check_count
from recon_kit.physics.batch import replaced, total
from recon_kit.physics.cartesian import Cartesian, outermost
from recon_kit.physics.fourier import PLANE, fourier, mirror
from recon_kit.physics.operator import Linear, Operator
from recon_kit.physics.trajectory import Trajectory

MAX_COILS = 128
Sampling = Cartesian | Trajectory  # with an axis of length 1 for the coils, so that it broadcasts


class Coils(Operator):
    """The ``sampling`` of each of the ``maps`` (coils, rows, cols) times the image."""

    def __init__(
        self, sampling: Sampling, maps: Tensor, data_shape: tuple[int, ...], real: bool = False
    ) -> None:
        self.sampling, self.maps, self.data_shape, self.real = sampling, maps, data_shape, real
        self.shape = sampling.shape
        self.strength = torch.linalg.vector_norm(maps, dim=-3)

    def forward(self, image: Tensor) -> Tensor:
        images = self.maps * image[..., None, :, :]
        return self.sampling.forward(images).reshape(*images.shape[:-3], *self.data_shape)

    def adjoint(self, data: Tensor) -> Tensor:
        return self._combine(self.sampling.adjoint(self._by_coil(data)))

    def normal(self, image: Tensor) -> Tensor:
        return self._combine(self.sampling.normal(self.maps * image[..., None, :, :]))

    def gain(self) -> Tensor:
        seen = total(self.strength) / total(self.strength > 0).clamp_min(1)
        return torch.where(seen > 0, seen, 1)

    def normalised(self) -> Self:
        factor = self.gain().reciprocal()
        return replaced(self, maps=self.maps * factor[..., None], strength=self.strength * factor)

    def preconditioner(self, shift: float | Tensor) -> Linear:
        even_out = self.sampling.preconditioner(shift / self.gain() ** 2)
        return lambda image: even_out(image).real if self.real else even_out(image)

    def first_image(self, data: Tensor) -> Tensor:
        if not self.sampling.exact:
            return super().first_image(data)
        power = self.strength.square().clamp_min(1e-3 * self.gain().square())
        return self.adjoint(data) * power.reciprocal()

    def fit_to_noise(self, data: Tensor, image: Tensor, noise: Tensor) -> Tensor:
        """The image is zero where no coil sees."""
        return super().fit_to_noise(data, image, noise) * (self.strength > 0)

    def noise(self, data: Tensor) -> Tensor:
        batch, radius = data.shape[: -len(self.data_shape)], self.sampling.radius().flatten()
        scans = data.reshape(-1, self.maps.shape[-3], len(radius))
        measured = [slice(None)] * len(scans)
        if isinstance(self.sampling, Cartesian):
            measured = self.sampling.sampled.reshape(len(scans), -1)  # type: ignore[assignment]
        pairs = zip(scans, measured, strict=True)
        estimates = [noise_across_coils(each[:, on], radius[on]) for each, on in pairs]
        return torch.stack(estimates).reshape(*batch, 1, 1)

    def samples(self) -> Tensor:
        each = torch.as_tensor(self.sampling.samples())
        return self.maps.shape[-3] * (each[..., 0] if each.ndim else each)

    def sampling_rate(self) -> Tensor:
        """Coils fill some of the gaps: about as much as the root of their number."""
        return self._density().clamp_max(1).mean(PLANE, keepdim=True) * self.maps.shape[-3] ** 0.5

    def known_spectrum(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """Roughly what one coil would have measured on the grid, and where."""
        density, blank = self._density(), torch.zeros_like(self.strength)
        coverage = (density + mirror(density) if self.real else density).clamp_max(1)
        return coverage.expand_as(blank), self.residual_spectrum(data, blank)

    def residual_spectrum(self, data: Tensor, image: Tensor) -> Tensor:
        return fourier(self.adjoint(data - self.forward(image))) / self._density().clamp_min(1)

    def _density(self) -> Tensor:
        return self.sampling.density()[..., 0, :, :]

    def _by_coil(self, data: Tensor) -> Tensor:
        batch = data.shape[: -len(self.data_shape)]
        return data.reshape(*batch, self.maps.shape[-3], *self.sampling.data_shape)

    def _combine(self, images: Tensor) -> Tensor:
        image = torch.linalg.vecdot(self.maps, images, dim=-3)
        return image.real if self.real else image


def noise_across_coils(samples: Tensor, radius: Tensor) -> Tensor:
    """The noise per part in (coils, samples). Signal fills few mixes of the coils, noise all."""
    outer = samples[:, outermost(radius, 10 * len(samples))].cpu()
    size = outer.abs().max().clamp_min(1e-30)
    strengths = torch.linalg.svdvals(outer / size)
    quiet = strengths[len(strengths) // 2 :]
    return (size * (quiet.square().mean() / (2 * outer.shape[1])).sqrt()).to(samples.device)


def simulated_coils(shape: tuple[int, int], count: int) -> Array:
    """Sensitivities of wires in a ring around the image, with squares that sum to 1."""
    count = check_count(count, "coils")
    if count > MAX_COILS:
        raise ValueError(f"{count} coils are too many; the limit is {MAX_COILS}.")
    down, across = (np.linspace(-1, 1, side) for side in shape)
    places = np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    field = places / (1.6 * places - (across + 1j * down[:, None]))  # Biot and Savart's law
    return (field / np.linalg.norm(field, axis=0)).astype(np.complex64)
