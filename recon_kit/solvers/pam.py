"""Proximal alternating minimisation: Algorithm 1 of Wu et al. 2024.

It lowers  Φ(Au, f) + μ/2·‖Wu − v‖² + λ‖v‖₀ + τR(z) + ξ/2·‖u − z‖²  over u, W, v and z in turn.
"""

import math
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from recon_kit.arrays import Denoiser
from recon_kit.physics.fourier import PLANE
from recon_kit.physics.scan import DataStep, Scan
from recon_kit.priors.frames import analyse, hard_threshold_, synthesise, update_filters

Weight = float | Tensor  # one number, or one for each image with shape (batch, 1, 1)
Threshold = Callable[[Tensor, Tensor], Tensor]  # (coefficients, cutoff) → coefficients


class Penalties(NamedTuple):
    """The penalty weights of the denoiser (ξ) and frame (μ); the proximal weights of u, W and v."""

    xi: Weight
    mu: Weight
    alpha: float
    beta: float
    gamma: float


class State(NamedTuple):
    """One iterate. ``anchor`` is the priors' weighted mean; ``lam`` and ``sigma`` made v and z."""

    u: Tensor
    anchor: Tensor
    filters: Tensor | None
    v: Tensor | None
    z: Tensor
    lam: Tensor
    sigma: Tensor


def pam(
    start: Tensor,
    data_step: DataStep,
    filters: Tensor | None,
    denoiser: Denoiser | None,
    weights: Penalties,
    schedule: Callable[[int, Tensor], tuple[Tensor, Tensor]],
    momentum: float = 0.0,
    threshold: Threshold = hard_threshold_,
    dual: bool = False,
) -> Iterator[State]:
    """Yield iterates of the model above, without end. Images are (batch, rows, cols).

    Args:
        start: The first u.
        data_step: Minimises Φ plus a quadratic around an anchor.
        filters: The first frame W. Leave it out, with μ = 0, to switch the frame off.
        denoiser: Stands for the proximal step of R. Leave it out, with ξ = 0, to switch it off.
        weights: An infinite β keeps the filters as they are.
        schedule: From (k, u), gives λ and the denoiser's standard deviation for iteration k.
        momentum: How far the anchor is extrapolated; the paper has none.
        threshold: It may work in place. With a joint one, the batch is one image's channels.
        dual: Add what the priors removed back to their next input, as ADMM's dual variable does.
            The paper does not.
    """
    xi, mu, alpha, beta, gamma = weights
    u = z = framed = start
    v = None
    if filters is not None:
        v = threshold(analyse(u, filters), frame_cutoff(schedule(0, u)[0], mu + gamma, filters))
        framed = synthesise(v, filters)

    # Since WᵀW = I, the three quadratic terms in u are one, centred on an anchor.
    weight = mu + xi + alpha
    anchor = previous = (mu * framed + xi * z + alpha * u) / weight
    removed: Tensor | float = 0.0
    for k in count():
        u = data_step(anchor + momentum * (anchor - previous) - removed, weight, u)  # Eq. 6 or 17
        noisy = u + removed
        lam, sigma = schedule(k, noisy)
        if filters is not None and v is not None:
            if beta < math.inf:
                filters = update_filters(noisy, v, filters, beta / mu)  # Eq. 8
            blend = analyse(noisy, filters).lerp_(v, _per_band(gamma / (mu + gamma), v))
            v = threshold(blend, frame_cutoff(lam, mu + gamma, filters))  # Eq. 10
            framed = synthesise(v, filters)
        z = noisy if denoiser is None else denoiser(noisy, sigma)  # Eq. 15
        anchor, previous = (mu * framed + xi * z + alpha * u) / weight, anchor
        if dual:
            removed = no_larger_than(noisy - anchor, sigma)
        yield State(u, anchor, filters, v, z, lam, sigma)


def no_larger_than(removed: Tensor, sigma: Tensor) -> Tensor:
    """Scale down to a root mean square of ``sigma``, which is the most that is noise.

    Otherwise the dual variable grows without limit for a denoiser such as a median filter.
    """
    size = removed.abs().square().mean(PLANE, keepdim=True).sqrt()
    parts = math.sqrt(2) if removed.is_complex() else 1
    return removed * (parts * sigma / size.clamp_min(1e-30)).clamp_max(1)


def objective(scan: Scan, state: State, weights: Penalties) -> Tensor:
    """The model's value for each image, without τR(z), since a denoiser gives no value for it."""
    value = scan.cost(state.u) + (weights.xi / 2 * (state.u - state.z).abs().square()).sum(PLANE)
    if state.filters is None or state.v is None:
        return value
    gap = (analyse(state.u, state.filters) - state.v).abs().square().sum(1)
    used = state.v[:, 1:].count_nonzero(1) / state.filters.shape[-1] ** 2
    return value + (weights.mu / 2 * gap + state.lam * used).sum(PLANE)


def threshold_price(threshold: Tensor, weight: Weight) -> Tensor:
    """The λ at which coefficients below ``threshold`` are dropped, given the frame's weight."""
    return threshold**2 * weight / 2


def frame_cutoff(lam: Tensor, weight: Weight, filters: Tensor) -> Tensor:
    """The paper's λ goes with orthonormal patch coefficients, which are ours times the size."""
    return ((2 * lam / weight).sqrt() / filters.shape[-1])[:, None]


def _per_band(weight: Weight, coefficients: Tensor) -> Tensor:
    return torch.as_tensor(weight).to(coefficients).reshape(-1, 1, 1, 1)
