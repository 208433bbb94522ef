"""Split learning (Liu, Kuang and Zhang 2018): a network and a classical solver, joined by ADMM."""

from collections.abc import Callable, Iterator
from itertools import count

import torch
from torch import Tensor

Network = Callable[[Tensor], Tensor]
Inversion = Callable[[int, Tensor], Tensor]  # (k, anchor) → argmin J(z) + ρ/2·‖z − anchor‖²


def split_inference(
    start: Tensor, invert: Inversion, network: Network, rho: float, dual_follows_network: bool
) -> Iterator[Tensor]:
    """Eq. 13. Yields the network's image x̂. The dual follows x̂ as there, or x as in Eq. 10."""
    x, b = start, torch.zeros_like(start)
    for k in count():
        refined = network(x)
        yield refined
        x, b = consensus(b, invert(k, x + b), refined, rho, dual_follows_network)


def consensus(
    b: Tensor, z: Tensor, refined: Tensor, rho: float, dual_follows_network: bool
) -> tuple[Tensor, Tensor]:
    """The last two lines of Eq. 13: the network's next input x, and the dual b."""
    x = (refined + rho * (z - b)) / (1 + rho)
    return x, b + (refined if dual_follows_network else x) - z


def move_inputs(
    b: Tensor, z: Tensor, truth: Tensor, network: Network, rho: float, steps: int = 2
) -> tuple[Tensor, Tensor]:
    """The last two lines of Eq. 10: minimise ‖f(x) − truth‖² + ρ/2·‖x − z + b‖², and update b.

    The truth leaks into x, and a network learns to rely on it, so our training uses ``consensus``.
    """
    anchor = x = z - b
    for _ in range(steps):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            (gradient,) = torch.autograd.grad((network(x) - truth).square().sum(), x)
        # The network's curvature is near the identity's, which is 2.
        x = x.detach() - (gradient + rho * (x.detach() - anchor)) / (rho + 4)
    return x, b + x - z
