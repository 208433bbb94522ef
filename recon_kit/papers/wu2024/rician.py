"""The Rician experiment of section 4.8: its scans, and its control."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array
from recon_kit.data.simulation import simulate_mri
from recon_kit.physics.mri.rician import RicianScan


class TakenAsGaussian(RicianScan):
    """The control: a magnitude image under a Gaussian likelihood, which takes phase as known."""

    def phase_certainty(self, signal: Tensor) -> Tensor:
        return torch.ones_like(self.measured)

    def last_step(self) -> Callable[[Tensor], Tensor]:
        return torch.relu  # a Gaussian model has no bias to subtract


def rician_scan(image: Array, sigma: float, mask: Array | None = None, seed: int = 0) -> RicianScan:
    """Simulate a noisy MRI scan, and keep only the magnitude of its zero-filled image."""
    scan = simulate_mri(image + 0j, np.ones(image.shape) if mask is None else mask, sigma, seed)
    return RicianScan(np.abs(scan.initial()), sigma, mask)
