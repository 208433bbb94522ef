"""Samples of the Fourier transform anywhere, by FINUFFT (Barnett, Magland and af Klinteberg)."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array
from recon_kit.physics.fourier import blur, fourier, inverse_fourier
from recon_kit.physics.operator import Linear, Operator, differentiable

# One thread, since FINUFFT's pool and torch's would compete for the cores.
NUFFT = {"eps": 1e-4, "nthreads": 1}


class Trajectory(Operator):
    """The unitary Fourier transform at ``points`` (samples, 2), in cycles per pixel."""

    real = False

    def __init__(self, points: Array, shape: tuple[int, int]) -> None:
        _finufft()
        self.shape, self.data_shape = shape, (len(points),)
        self.points = points
        self.radians = np.ascontiguousarray(2 * np.pi * points.T)
        cells = (np.rint(points * shape).astype(int) + np.array(shape) // 2) % shape
        counts = np.zeros(shape, np.float32)
        np.add.at(counts, tuple(cells.T), 1)
        self.counts = blur(torch.from_numpy(counts), 0.8).relu()[None]  # one for all coils
        self.density_weights = torch.from_numpy(1 / counts[tuple(cells.T)])[None]

    def forward(self, image: Tensor) -> Tensor:
        return differentiable(image, self._sample, self._grid)

    def adjoint(self, data: Tensor) -> Tensor:
        return differentiable(data, self._grid, self._sample)

    def _sample(self, image: Tensor) -> Tensor:
        given = image.reshape(-1, *self.shape).to("cpu", torch.complex64).contiguous()
        samples = _finufft().nufft2d2(*self.radians, given.resolve_conj().numpy(), **NUFFT)
        return self._unitary(samples).reshape(*image.shape[:-2], -1)

    def _grid(self, data: Tensor) -> Tensor:
        given = data.reshape(-1, data.shape[-1]).to("cpu", torch.complex64).contiguous()
        images = _finufft().nufft2d1(
            *self.radians, given.resolve_conj().numpy(), self.shape, **NUFFT
        )
        return self._unitary(images).reshape(*data.shape[:-1], *self.shape)

    def density(self) -> Tensor:
        """Samples in each cell of the Cartesian grid."""
        return self.counts

    def radius(self) -> Tensor:
        """Each sample's distance from the centre of k-space."""
        return torch.from_numpy(np.hypot(*self.radians)).to(self.counts.device)

    def preconditioner(self, shift: float | Tensor) -> Linear:
        return density_preconditioner(self.counts[..., 0, :, :], shift)

    def _unitary(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self.counts.device) / math.sqrt(math.prod(self.shape))


def density_preconditioner(density: Tensor, shift: float | Tensor) -> Linear:
    """Divide by the sampling density, so that outer k-space converges as fast as the centre."""
    gain = (density.clamp_min(1) + shift).reciprocal()
    return lambda image: inverse_fourier(gain * fourier(image))


def _finufft() -> Any:
    try:
        import finufft
    except ImportError:
        raise ImportError("Non-Cartesian MRI needs FINUFFT. Run: pip install finufft") from None
    return finufft
