"""A case is a named true image with its scan."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array
from recon_kit.physics.mri import simulate_mri
from recon_kit.physics.rician import RicianScan


class Case(NamedTuple):
    name: str
    truth: Array
    scan: Any  # a scan; or for a joint case, a PET scan and an MRI scan


class TakenAsGaussian(RicianScan):
    """The control: a magnitude image under a Gaussian likelihood, which trusts every phase."""

    def _phase_certainty(self, signal: Tensor) -> Tensor:
        return torch.ones_like(self.measured)


def rician_scan(image: Array, sigma: float, mask: Array | None = None, seed: int = 0) -> RicianScan:
    """What is left of a noisy MRI scan once only the zero-filled image's magnitude is kept."""
    scan = simulate_mri(image + 0j, np.ones(image.shape) if mask is None else mask, sigma, seed)
    return RicianScan(np.abs(scan.initial()), sigma, mask)


def is_quick(profile: str) -> bool:
    if profile not in ("quick", "paper"):
        raise ValueError(f"Unknown profile {profile!r}. Choose 'quick' or 'paper'.")
    return profile == "quick"
