"""The loop in the code that Wu et al. released. Images are (batch, rows, cols), in [0, 1].

It has the model of :mod:`recon_kit.solvers.pam`, but takes many small clipped steps for u, uses
Eq. 20 as it is printed, and applies the frame only to patches that lie inside the image.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from recon_kit.physics.batch import total
from recon_kit.priors import frames
from recon_kit.solvers.pam import Penalties, Weight

STEP, PATCH = 0.5, 8  # the paper's ρ, and its filters' size
Prior = Callable[[Tensor], Tensor]  # u → the prior's estimate: Wᵀv or z
Direction = Callable[[Tensor, Tensor], Tensor]  # (u, the priors' gradient) → the scaled gradient


def released_pam(
    start: Tensor,
    direction: Direction,
    frame: Prior,
    denoise: Prior,
    weights: Penalties,
    tolerance: float,
    most_steps: int,
) -> Iterator[Tensor]:
    """Yield u after each iteration, without end. The first z is the start itself."""
    penalty = math.sqrt(2) * (weights.xi + weights.alpha)  # Eq. 20: towards the mean of z and u
    weight = weights.mu + penalty
    u = z = start
    while True:
        anchor = (weights.mu * frame(u) + penalty * (z + u) / 2) / weight
        u = clipped_descent(u, direction, anchor, weight, tolerance, most_steps)
        yield u
        z = denoise(u)


def clipped_descent(
    u: Tensor,
    direction: Direction,
    anchor: Tensor,
    weight: Weight,
    tolerance: float,
    most_steps: int,
) -> Tensor:
    """The u-step. Each image stops when its relative change is small, or grows."""
    last_change = torch.full_like(u[:, :1, :1], math.inf)
    running = torch.ones_like(last_change, dtype=torch.bool)
    for _ in range(most_steps):
        moved = (u - STEP * direction(u, weight * (u - anchor))).clamp_(0, 1)
        change = (total((moved - u).square()) / total(moved.square())).sqrt()
        u = torch.where(running, moved, u)
        running &= (change > tolerance) & (change <= last_change)
        if not running.any():
            break
        last_change = change
    return u


def interior_frame(start: Tensor, lam: float, weights: Penalties) -> Prior:
    """Eq. 8 and 10 for each u that it is given, which must begin with ``start``.

    The released code first fits the frame to the start, up to 300 times. At its tiny threshold
    that changed our validation images' PSNR by under 0.01 dB, so we leave it out.
    """
    mu, gamma = weights.mu, weights.gamma
    filters = frames.dct_filters(PATCH).to(start.device)

    def inside(u: Tensor) -> Tensor:
        """The coefficients of the patches that do not wrap around the image's edge."""
        coefficients = frames.analyse(u, filters)
        coefficients[..., 1 - PATCH :, :] = coefficients[..., 1 - PATCH :] = 0
        return coefficients

    overlaps = frames.synthesise(inside(torch.ones_like(start[:1])), filters)
    v: Tensor | None = None

    def frame(u: Tensor) -> Tensor:
        nonlocal filters, v
        if v is None:  # the first threshold is λ itself; the paper's coefficients are 8 × ours
            v = frames.hard_threshold_(inside(u), lam / PATCH)
        else:
            filters = frames.update_filters(u, v, filters, weights.beta / mu)
            coefficients = inside(u)
            blend = v.lerp_(coefficients, mu / (mu + gamma))
            blend[:, 0] = coefficients[:, 0]
            v = frames.hard_threshold_(blend, math.sqrt(2 * lam / (mu + gamma)) / PATCH)
        return frames.synthesise(v, filters) / overlaps

    return frame
