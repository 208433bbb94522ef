"""The competing solvers: parallel level sets (Ehrhardt et al. 2015), and split Bregman."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array
from recon_kit.papers.choi2018.pair import Pair
from recon_kit.physics.scan import DataStep
from recon_kit.priors.frames import analyse, shared_energy, synthesise


def parallel_level_sets(channels: Tensor, edge: float, smoothing: float) -> Tensor:
    """edge·Σ √(1 + |a|²|b|² − ⟨a, b⟩² + smoothing²·(|a|² + |b|²)), with a, b = gradients / edge."""
    gradients = torch.stack([channels.roll(-1, axis) - channels for axis in (-2, -1)]) / edge
    a, b = gradients[:, :1], gradients[:, 1:]
    cross = (a[0] * b[1] - a[1] * b[0]).square().sum(0)  # Lagrange's identity
    return edge * (1 + cross + smoothing**2 * gradients.square().sum((0, 1))).sqrt().sum()


def qpls(
    pair: Pair, start: Tensor, weight: Tensor, edge: float, smoothing: float, iterations: int
) -> Iterator[Tensor]:
    """Minimise each scan's cost / ``weight``, plus the prior. Only the last image is yielded."""
    from scipy.optimize import Bounds, minimize

    # The curvature of PET's cost is far above MRI's, and falls with the uptake. Without a scale for
    # each variable, the steps that suit PET would leave the MR image almost unchanged.
    scale = torch.cat([0.35 * (start[:1] + 0.1).sqrt(), torch.ones_like(start[1:])])

    def tensor(flat: Array) -> Tensor:
        scaled = torch.from_numpy(flat.astype(np.float32)).reshape(start.shape)
        return scale * scaled.to(start.device)

    def value_and_gradient(flat: Array) -> tuple[float, Array]:
        u = tensor(flat)
        pet, mri = pair.images(u)
        fit = pair.pet.cost(pet) / weight[0] + pair.mri.cost(mri) / weight[1]
        data_gradient = pair.channels(
            pair.pet.adjoint(1 - pair.pet.measured / pair.pet.mean_counts(pet)),
            pair.mri.adjoint(pair.mri.forward(mri) - pair.mri.measured),
        )
        with torch.enable_grad():
            prior = parallel_level_sets(u.requires_grad_(), edge, smoothing)
            (prior_gradient,) = torch.autograd.grad(prior, u)
        gradient = scale * (data_gradient / weight + prior_gradient)
        return fit.item() + prior.item(), gradient.flatten().cpu().numpy().astype(float)

    lowest = np.full(start.shape, -np.inf)
    lowest[0] = 1e-5  # at 0, a ray with counts and no background has an infinite gradient
    found = minimize(
        value_and_gradient,
        (start / scale).flatten().cpu().numpy().astype(float),
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(lowest.ravel()),
        options={"maxiter": iterations, "maxcor": 5},
    )
    yield tensor(found.x)


def framelet_bregman(
    start: Tensor,
    data_step: DataStep,
    filters: Tensor,
    weight: Tensor,
    threshold: Tensor,
    coupling: float,
) -> Iterator[Tensor]:
    """Split Bregman on Φ(u) + weight·‖Wu‖ for channels: the 1-norm, or coupled, the 2,1-norm."""
    u, dual = start, torch.zeros((), device=start.device)
    while True:
        shifted = analyse(u, filters).add_(dual)
        length = shared_energy((shifted / threshold[:, None]).square_(), coupling).sqrt_()
        dual = shifted / length.clamp_min_(1)  # the part that soft thresholding removes
        dual[:, 0] = 0
        u = data_step(synthesise(shifted.sub_(dual, alpha=2), filters), weight / threshold, u)
        yield u
