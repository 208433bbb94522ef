"""A PET scan and an MRI scan of one slice, as the channels of one real image."""

from typing import Any

import torch
from torch import Tensor

from recon_kit.physics.fourier import smooth_phase
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan, stack


class Pair:
    """Both scans, stacked and scaled to a peak near 1.

    Channel 0 is PET. A complex MR image takes two channels, once its smooth phase is removed.
    """

    def __init__(self, pet: Any, mri: Any, device: torch.device) -> None:
        _check(pet, mri)
        if mri.calibrated().shape == mri.shape:  # otherwise its grid would not match PET's
            mri = mri.calibrated()
        self.given = [stack([scan], device) for scan in (pet, mri)]
        self.units = [scan.peak() for scan in self.given]
        self.pet, self.mri = map(lambda scan, unit: scan.rescaled(unit), self.given, self.units)
        self.zero_filled = self.mri.first_image()
        self.phase = None if mri.real else smooth_phase(self.zero_filled)

    def channels(self, pet: Tensor, mri: Tensor) -> Tensor:
        if self.phase is None:
            return torch.cat([pet, mri])
        aligned = mri * self.phase.conj()
        return torch.cat([pet, aligned.real, aligned.imag])

    def images(self, channels: Tensor) -> tuple[Tensor, Tensor]:
        if self.phase is None:
            return channels[:1], channels[1:]
        return channels[:1], self.phase * torch.complex(channels[1:2], channels[2:])

    def weights(self, pet: Any, mri: Any) -> Tensor:
        """One number for each scan, as (channels, 1, 1)."""
        values = [float(pet), *[float(mri)] * (1 if self.phase is None else 2)]
        return torch.tensor(values, device=self.zero_filled.device)[:, None, None]


def _check(pet: Any, mri: Any) -> None:
    for scan in (pet, mri):
        if not isinstance(scan, Scan):
            raise TypeError(f"reconstruct_joint needs two scans, not {type(scan).__name__}.")
    if any(isinstance(pet, kind) and isinstance(mri, kind) for kind in (PETScan, GaussianScan)):
        raise ValueError(
            f"{pet!r} and {mri!r} are of the same kind. Give one PET scan and one MRI scan."
        )
    if not (isinstance(pet, PETScan) and isinstance(mri, GaussianScan)):
        raise ValueError(f"Give a PET scan first and k-space second, not {pet!r} and {mri!r}.")
    if pet.shape != mri.shape:
        raise ValueError(
            f"The PET image is {pet.shape} and the MR image {mri.shape}, but they must share their"
            f" pixels. If they cover one field of view, give PETScan shape={mri.shape}."
        )
