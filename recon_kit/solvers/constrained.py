"""ADMM for a prior under the constraint ‖Ax − y‖ ≤ ε (Ding et al. 2020)."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from recon_kit.physics.mri import MRIScan
from recon_kit.physics.scan import total


def constrained_admm(
    scan: MRIScan, prior: Callable[[Tensor], Tensor], radius: Tensor, start: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Eq. 3–6, or with a denoiser as the ``prior`` Eq. 9–12. Yields x and ‖Ax − y‖.

    The step δ is 1, since the transform is unitary.
    """
    x, dual = start, torch.zeros_like(scan.measured)
    residual = scan.forward(x) - scan.measured
    noise = onto_ball(-residual, radius)
    while True:
        x = prior(x - scan.adjoint(residual + noise - dual))
        residual = scan.forward(x) - scan.measured
        noise = onto_ball(dual - residual, radius)
        dual = dual - (residual + noise)
        yield x, length(residual)


def noise_radius(sigma: Tensor, samples: Tensor) -> Tensor:
    """ε: two standard deviations above the mean energy of noise with ``sigma`` in each part."""
    return sigma * (2 * (samples + 2 * samples.sqrt())).sqrt()


def onto_ball(values: Tensor, radius: Tensor) -> Tensor:
    return values * (radius / length(values).clamp_min(1e-30)).clamp_max(1)


def length(values: Tensor) -> Tensor:
    return total((values * values.conj()).real).sqrt()
