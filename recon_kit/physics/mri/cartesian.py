"""Samples of the Fourier transform on the Cartesian grid, where least squares is exact."""

import math

import torch
from torch import Tensor, fft

from recon_kit.physics.batch import total
from recon_kit.physics.fourier import PLANE, fourier, inverse_fourier, mirror
from recon_kit.physics.mri.masks import frequency_radius
from recon_kit.physics.mri.noise import one_coil_noise
from recon_kit.physics.operator import Operator


class Cartesian(Operator):
    """The centred, unitary Fourier transform, kept where ``sampled`` is true."""

    exact = True

    def __init__(self, sampled: Tensor, real: bool = False) -> None:
        self.sampled, self.real = sampled, real
        self.shape = self.data_shape = (sampled.shape[-2], sampled.shape[-1])

    def forward(self, image: Tensor) -> Tensor:
        return self.sampled * fourier(image)

    def adjoint(self, data: Tensor) -> Tensor:
        return self._image(inverse_fourier(self.sampled * data))

    def normal(self, image: Tensor) -> Tensor:
        """Masking k-space is a convolution, which needs none of the transform's shifts.

        Along whole lines the mask is constant, so that axis needs no transform. A GPU would lose
        more time by reading the mask than it could save.
        """
        kept, axes = self.sampled, list(PLANE)
        for axis in PLANE if kept.is_cpu else ():
            line = kept.narrow(axis, 0, 1)
            if len(axes) == 2 and torch.equal(kept, line.expand_as(kept)):
                kept, axes = line, [-3 - axis]
        size = math.prod(self.shape[axis] for axis in axes)
        kept = fft.ifftshift(kept, axes).to(torch.complex64) / size
        masked = fft.fftn(image, dim=axes).mul_(kept)
        return self._image(fft.ifftn(masked, dim=axes, norm="forward"))

    def density(self) -> Tensor:
        """Samples in each cell of the grid."""
        return self.sampled.float()

    def known_spectrum(self, data: Tensor) -> tuple[Tensor, Tensor]:
        """AᵀA, which is diagonal in k-space, and the least-squares value of each frequency."""
        if not self.real:
            return self.density(), data
        # A real image has a Hermitian spectrum, so a sample at k also measures −k.
        times = self.density() + mirror(self.density())
        return times / 2, (data + mirror(data).conj()) / times.clamp_min(1)

    def residual_spectrum(self, data: Tensor, image: Tensor) -> Tensor:
        coverage, spectrum = self.known_spectrum(data)
        return (coverage > 0) * (spectrum - fourier(image))

    def prox(self, data: Tensor, anchor: Tensor, weight: float | Tensor, passes: int) -> Tensor:
        """A weight of zero puts the measured samples into the anchor's spectrum."""
        coverage, spectrum = self.known_spectrum(data)
        share = coverage / (coverage + weight).clamp_min(1e-30)
        return self._image(anchor + inverse_fourier(share * (spectrum - fourier(anchor))))

    def first_image(self, data: Tensor) -> Tensor:
        return self.adjoint(data)

    def fit_to_noise(self, data: Tensor, image: Tensor, noise: Tensor) -> Tensor:
        coverage, spectrum = self.known_spectrum(data)
        residual = (coverage > 0) * (spectrum - fourier(image))
        expected = noise.square() * total(coverage > 0) * (1 if self.real else 2)
        found = total(coverage * torch.view_as_real(residual).square().sum(-1))
        excess = (1 - expected / (found + 1e-20)).clamp_min(0)
        return self._image(image + inverse_fourier(residual * excess))

    def noise(self, data: Tensor) -> Tensor:
        scans = (each.reshape(-1, *self.shape).cpu() for each in (data, self.sampled))
        estimates = [one_coil_noise(k, mask, self.real) for k, mask in zip(*scans, strict=True)]
        return torch.stack(estimates).reshape(*data.shape[:-2], 1, 1).to(data.device)

    def radius(self) -> Tensor:
        """Each cell's distance from the centre of k-space."""
        return torch.from_numpy(frequency_radius(self.shape)).float().to(self.sampled.device)

    def samples(self) -> Tensor:
        return total(self.sampled)

    def sampling_rate(self) -> Tensor:
        return self.density().mean(PLANE, keepdim=True)

    def _image(self, values: Tensor) -> Tensor:
        return values.real if self.real else values
