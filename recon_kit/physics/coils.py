"""MRI with several receive coils, each of which sees the image through its own sensitivity."""

from abc import abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, fft

from recon_kit.arrays import Array, ArrayInput, as_array, check_count
from recon_kit.physics.espirit import calibration_window, espirit
from recon_kit.physics.fourier import PLANE, fourier, inverse_fourier, mirror
from recon_kit.physics.linear import LinearScan
from recon_kit.physics.masks import frequency_radius
from recon_kit.physics.mri import MRIScan, outermost
from recon_kit.physics.scan import read_only, total

MAX_COILS = 128


class ScanWithCoils(LinearScan):
    """What Cartesian and other trajectories share."""

    maps_given: bool

    @abstractmethod
    def _calibration(self, measured: Tensor, number: int) -> Tensor:
        """The Cartesian centre of k-space, (coils, rows, cols), for a batch's scan ``number``."""

    @abstractmethod
    def _density(self) -> Tensor:
        """Samples in each cell of the Cartesian grid."""

    @property
    def sensitivities(self) -> Array:
        """(coils, rows, cols): as given, or else estimated by ESPIRiT. Read-only."""
        return read_only(self.maps)

    @cached_property
    def maps(self) -> Tensor:
        """Estimated on first use, so that a stack of slices holds only one batch of them."""
        scans = self.measured.reshape(-1, *self.data_shape)
        maps = [espirit(self._calibration(s, n).cpu(), self.shape) for n, s in enumerate(scans)]
        batch = self.measured.shape[: -len(self.data_shape)]
        return torch.stack(maps).reshape(*batch, -1, *self.shape).to(self.measured.device)

    def _store_maps(self, sensitivities: ArrayInput | None, coils: int) -> None:
        if coils > MAX_COILS:
            raise ValueError(
                f"The k-space has {coils} coils on its first axis; the limit is {MAX_COILS}."
                " If the coils are on the last axis, apply numpy.moveaxis(kspace, -1, 0)."
            )
        self.maps_given = sensitivities is not None
        if sensitivities is None:
            if self.real:
                raise ValueError(
                    "Estimated sensitivities leave the image's phase open, so it is not real."
                    " Pass real=False, or give the sensitivities."
                )
            return
        maps = as_array(sensitivities, "sensitivities", (2, 3)).astype(np.complex64)
        maps = maps.reshape(-1, *maps.shape[-2:])
        if maps.shape != (coils, *self.shape):
            raise ValueError(
                f"The sensitivities have shape {maps.shape}, but this scan needs (coils, rows,"
                f" cols) = {(coils, *self.shape)}."
            )
        if not maps.any():
            raise ValueError("The sensitivities are all zero. Leave them out to estimate them.")
        self.maps = torch.from_numpy(maps)

    def _spread(self, image: Tensor) -> Tensor:
        return self.maps * image[..., None, :, :]

    def _combine(self, images: Tensor) -> Tensor:
        return (self.maps.conj() * images).sum(-3)

    @cached_property
    def _strength(self) -> Tensor:
        """The root sum of squares of the maps."""
        return torch.linalg.vector_norm(self.maps, dim=-3)

    def _norm(self) -> Tensor:
        seen = total(self._strength) / total(self._strength > 0).clamp_min(1)
        return torch.where(seen > 0, seen, 1)

    def _known_spectrum(self) -> tuple[Tensor, Tensor]:
        """Roughly what one coil would have measured on the grid."""
        density = self._density()
        coverage = (density + mirror(density) if self.real else density).clamp_max(1)
        blank = torch.zeros_like(self._strength)
        return coverage.expand_as(blank), self._residual_spectrum(blank)

    def _residual_spectrum(self, image: Tensor) -> Tensor:
        pull = self.adjoint(self.measured - self.forward(image))
        return fourier(pull) / self._density().clamp_min(1)

    def _rate(self) -> Tensor:
        """Coils fill some of the gaps: about as much as the root of their number."""
        return self._density().clamp_max(1).mean(PLANE, keepdim=True) * self.maps.shape[-3] ** 0.5

    def _fit_to_noise(self, image: Tensor, noise: Tensor) -> Tensor:
        """No prior may draw where no coil sees."""
        return super()._fit_to_noise(image, noise) * (self._strength > 0)


class CoilScan(ScanWithCoils, MRIScan):
    """What :class:`MRIScan` becomes for (coils, rows, cols) k-space, or with sensitivities."""

    def _store(
        self, kspace: Array, mask: Array, real: bool, sensitivities: ArrayInput | None = None
    ) -> None:
        self.shape, self.real = (mask.shape[0], mask.shape[1]), bool(real)
        self.sampled = torch.from_numpy(mask)
        coils = kspace.astype(np.complex64, copy=False).reshape(-1, *self.shape)
        self.measured = torch.from_numpy(coils * mask)
        self.data_shape = tuple(self.measured.shape)
        self._store_maps(sensitivities, len(self.measured))

    def __repr__(self) -> str:
        coils = self.data_shape[0]
        return f"{super().__repr__()[:-1]}, {coils} coil{'s' * (coils > 1)})"

    def _apply(self, image: Tensor) -> Tensor:
        return self.sampled[..., None, :, :] * fourier(self._spread(image))

    def _transpose(self, data: Tensor) -> Tensor:
        return self._combine(inverse_fourier(self.sampled[..., None, :, :] * data))

    def _normal(self, image: Tensor) -> Tensor:
        """Masking k-space is a convolution, which needs none of the transform's shifts."""
        kept = fft.ifftshift(self.sampled, PLANE)[..., None, :, :].to(torch.complex64)
        result = self._combine(fft.ifft2(fft.fft2(self._spread(image)).mul_(kept)))
        return (result.real if self.real else result) * self.factor**2

    def _first_image(self) -> Tensor:
        """Zero filling."""
        power = (self._strength * self.factor).square()
        floor = 1e-3 * (self._norm() * self.factor).square()
        return self.adjoint(self.measured) * power.clamp_min(floor).reciprocal()

    def _calibration(self, measured: Tensor, number: int) -> Tensor:
        rows, cols = calibration_window(self.sampled.reshape(-1, *self.shape)[number].cpu())
        return measured[:, rows, cols]

    def _data_noise(self) -> Tensor:
        radius = torch.from_numpy(frequency_radius(self.shape).astype(np.float32))
        radius = radius.to(self.measured.device)
        pairs = zip(self.measured, self.sampled, strict=True)
        estimates = [noise_across_coils(kspace[:, on], radius[on]) for kspace, on in pairs]
        return torch.stack(estimates)[:, None, None]

    def _values(self) -> Tensor:
        return 2 * self.data_shape[0] * total(self.sampled)

    def _density(self) -> Tensor:
        return self.sampled.float()

    def _geometry(self) -> Hashable:
        known = frozenset(vars(self))  # which maps have been worked out
        return super()._geometry(), self.data_shape, known

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {
            "sensitivities": self.sensitivities if self.maps_given else None
        }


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
