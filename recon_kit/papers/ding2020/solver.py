"""ADMM for a prior under the constraint ‖Ax − y‖ ≤ ε (Ding et al. 2020)."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from recon_kit.physics.mri.scans import MRIScan


def constrained_admm(
    scan: MRIScan, prior: Callable[[Tensor], Tensor], radius: Tensor, start: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Eq. 3–6, or with a denoiser as the ``prior`` Eq. 9–12. Yields x and ‖Ax − y‖.

    ``radius`` is ε for each scan of the batch, and ``start`` the first x. The step δ is 1/‖A‖²,
    which is 1 for one coil.
    """
    operator, x, dual = scan.operator, start, torch.zeros_like(scan.measured)
    step = 1.0 if operator.exact else operator.norm(scan.first_image()).clamp_min(1) ** -2
    residual = scan.forward(x) - scan.measured
    noise = onto_ball(-residual, radius)
    while True:
        x = prior(x - step * scan.adjoint(residual + noise - dual))
        residual = scan.forward(x) - scan.measured
        noise = onto_ball(dual - residual, radius)
        dual = dual - (residual + noise)
        yield x, length(residual)


def noise_radius(sigma: Tensor, samples: Tensor) -> Tensor:
    """ε: two standard deviations above the mean energy of complex noise of level ``sigma``."""
    return sigma * (2 * (samples + 2 * samples.sqrt())).sqrt()


def onto_ball(values: Tensor, radius: Tensor) -> Tensor:
    factor = (radius / length(values).clamp_min(1e-30)).clamp_max(1)
    return values * factor.reshape(-1, *[1] * (values.ndim - 1))


def length(values: Tensor) -> Tensor:
    """The norm of each item of a batch, as (batch, 1, 1)."""
    return (values * values.conj()).real.flatten(1).sum(1).sqrt()[:, None, None]
