"""MRI on any trajectory, through FINUFFT (Barnett, Magland and af Klinteberg 2019)."""

import math
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array, ArrayInput, as_array, as_real_array, check_shape
from recon_kit.physics.coils import ScanWithCoils, noise_across_coils
from recon_kit.physics.espirit import CALIBRATION
from recon_kit.physics.fourier import blur, fourier, inverse_fourier
from recon_kit.physics.linear import Operator, conjugate_gradients

# One thread, since FINUFFT's pool and torch's would fight over the cores.
NUFFT = {"eps": 1e-4, "nthreads": 1}


class NonCartesianScan(ScanWithCoils):
    """``samples`` of the unitary Fourier transform of an image of ``shape``, along a trajectory.

    ``trajectory`` is (..., 2): each sample's frequency down the rows and across the columns, in
    cycles per pixel, within ±0.5. ``samples`` is (...) for one coil, or (coils, ...).
    """

    def __init__(
        self,
        samples: ArrayInput,
        trajectory: ArrayInput,
        shape: tuple[int, int],
        *,
        sensitivities: ArrayInput | None = None,
        real: bool = False,
    ) -> None:
        _finufft()
        values = as_array(samples, "k-space", ()).astype(np.complex64)
        self.trajectory = as_real_array(trajectory, "trajectory", ())
        self.shape, self.real, self.data_shape = check_shape(shape), bool(real), values.shape
        *places, axes = self.trajectory.shape
        if axes != 2 or tuple(places) not in (values.shape, values.shape[1:]):
            raise ValueError(
                f"The k-space has shape {values.shape} and the trajectory {self.trajectory.shape}."
                " For a trajectory of (..., 2), the k-space must be (...) or (coils, ...)."
            )
        reach = np.abs(self.trajectory).max()
        if reach > 0.501:
            raise ValueError(
                f"The trajectory reaches {reach:.3g}, but must be in cycles per pixel, within ±0.5."
                " Divide radians by 2π, or cycles per image (as in BART and SigPy) by the shape."
            )
        self.trajectory.flags.writeable = False
        self.measured = torch.from_numpy(values)
        self.coils = values.size // math.prod(places)
        uniform = np.ones(self.shape) if self.coils == 1 else None
        self._store_maps(uniform if sensitivities is None else sensitivities, self.coils)

    def __repr__(self) -> str:
        kind = "real" if self.real else "complex"
        return (
            f"NonCartesianScan({self.shape[0]}×{self.shape[1]}, {kind},"
            f" {self.trajectory.size // 2} samples, {self.coils} coil{'s' * (self.coils > 1)})"
        )

    def _apply(self, image: Tensor) -> Tensor:
        return self._sample(self._spread(image)).reshape(*image.shape[:-2], *self.data_shape)

    def _transpose(self, data: Tensor) -> Tensor:
        batch = data.shape[: -len(self.data_shape)]
        return self._combine(self._grid(data.reshape(*batch, self.coils, -1)))

    def _sample(self, images: Tensor) -> Tensor:
        given = images.reshape(-1, *self.shape).cpu().contiguous().numpy()
        samples = _finufft().nufft2d2(*self._radians, given, **NUFFT)
        return self._unitary(samples).reshape(*images.shape[:-2], -1)

    def _grid(self, samples: Tensor) -> Tensor:
        given = samples.reshape(-1, samples.shape[-1]).to("cpu", torch.complex64).contiguous()
        images = _finufft().nufft2d1(
            *self._radians, given.resolve_conj().numpy(), self.shape, **NUFFT
        )
        return self._unitary(images).reshape(*samples.shape[:-1], *self.shape)

    def _unitary(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self.measured.device) / math.sqrt(math.prod(self.shape))

    @cached_property
    def _radians(self) -> Array:
        return np.ascontiguousarray(2 * np.pi * self.trajectory.reshape(-1, 2).T)

    @cached_property
    def _counts(self) -> Array:
        cells = np.rint(self.trajectory.reshape(-1, 2) * self.shape).astype(int)
        counts = np.zeros(self.shape, np.float32)
        np.add.at(counts, tuple(((cells + np.array(self.shape) // 2) % self.shape).T), 1)
        return blur(torch.from_numpy(counts), 0.8).relu().numpy()

    def _density(self) -> Tensor:
        return torch.from_numpy(self._counts).to(self.measured.device)

    def _preconditioner(self, weight: float | Tensor) -> Operator:
        """Trajectories crowd the centre, which would slow everything else down."""
        density = self._density().clamp_min(1)
        gain = (density + weight / (self._norm() * self.factor) ** 2).reciprocal()

        def apply(image: Tensor) -> Tensor:
            result = inverse_fourier(gain * fourier(image))
            return result.real if self.real else result

        return apply

    def _calibration(self, measured: Tensor, number: int) -> Tensor:
        """Each coil's least-squares image, taken to the Cartesian grid."""
        gain = self._density().clamp_min(1).reciprocal()
        images = conjugate_gradients(
            lambda image: self._grid(self._sample(image)) + 0.01 * image,
            self._grid(measured.reshape(self.coils, -1)),
            10,
            lambda image: inverse_fourier(gain * fourier(image)),
        )
        top, left = (max(side // 2 - CALIBRATION // 2, 0) for side in self.shape)
        return fourier(images)[:, top : top + CALIBRATION, left : left + CALIBRATION]

    def _data_noise(self) -> Tensor:
        radius = torch.from_numpy(np.hypot(*self._radians)).to(self.measured.device)
        scans = self.measured.reshape(len(self.measured), self.coils, -1)
        return torch.stack([noise_across_coils(each, radius) for each in scans])[:, None, None]

    def _geometry(self) -> Hashable:
        return id(self)

    def _arguments(self) -> dict[str, Any]:
        return {
            "samples": self.data,
            "trajectory": self.trajectory,
            "shape": self.shape,
            "sensitivities": self.sensitivities if self.maps_given else None,
            "real": self.real,
        }


def _finufft() -> Any:
    try:
        import finufft
    except ImportError:
        raise ImportError("Non-Cartesian MRI needs FINUFFT. Run: pip install finufft") from None
    return finufft
