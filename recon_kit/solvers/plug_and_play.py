"""Plug-and-play at its simplest: a data step and a denoiser in turn, at a falling level."""

from collections.abc import Callable, Iterable, Iterator

from torch import Tensor

from recon_kit.physics.scan import DataStep
from recon_kit.solvers.pam import Denoiser


def plug_and_play(
    start: Tensor,
    data_step: DataStep,
    denoiser: Denoiser,
    levels: Iterable[Tensor],
    weight: Callable[[Tensor], Tensor],
    momentum: float,
    dual: float = 0.0,
) -> Iterator[Tensor]:
    """Half-quadratic splitting of Φ(u) + R(z) + weight/2·‖u − z‖². Yields z for each level.

    Args:
        start: The first z, (batch, rows, cols).
        data_step: Minimises over u.
        denoiser: Takes the place of the minimisation over z.
        levels: The denoiser's standard deviation at each iteration, in the image's units.
        weight: The penalty weight for a level.
        momentum: How far z is extrapolated before the data step.
        dual: The share of what the denoiser removed that is added back to its next input.
            That is ADMM's scaled dual variable: 1 gives ADMM, and 0 half-quadratic splitting.
    """
    u = z = previous = start
    removed: float | Tensor = 0.0
    for level in levels:
        u = data_step(z + momentum * (z - previous) - removed, weight(level), u)
        previous, z = z, denoiser(u + removed, level)
        removed = dual * (removed + u - z)
        yield z
