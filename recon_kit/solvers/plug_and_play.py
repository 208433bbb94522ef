"""Plug-and-play at its simplest: a data step and a denoiser in turn, at a falling level."""

from collections.abc import Callable, Iterable, Iterator

from torch import Tensor

from recon_kit.physics.batch import total
from recon_kit.physics.scan import DataStep
from recon_kit.solvers.pam import Denoiser

FREE_STEPS = 3  # in which z may move as far as it likes
FIRMEST = 2.2  # the most that the weight is multiplied by


def plug_and_play(
    start: Tensor,
    data_step: DataStep,
    denoiser: Denoiser,
    levels: Iterable[Tensor],
    weight: Callable[[Tensor], Tensor],
    momentum: float,
    unrest: float | None = None,
) -> Iterator[Tensor]:
    """Half-quadratic splitting of Φ(u) + R(z) + weight/2·‖u − z‖². Yields z for each level.

    Args:
        start: The first z, (batch, rows, cols).
        data_step: Minimises over u.
        denoiser: Stands for the minimum over z.
        levels: The denoiser's standard deviation at each iteration, in the image's units.
        weight: How hard z pulls on u, for a level.
        momentum: How far z is extrapolated before the data step.
        unrest: The weight grows while the tissue of a non-negative z moves by more than this
            share of the level. Such unrest shows that the denoiser has begun to take noise for
            texture, which would then feed on itself.
    """
    u = z = previous = start
    firmness: float | Tensor = 1.0
    for k, level in enumerate(levels):
        u = data_step(z + momentum * (z - previous), firmness * weight(level), u)
        previous, z = z, denoiser(u, level)
        if unrest is not None and k >= FREE_STEPS:
            tissue = z.relu() + 1e-12
            moved = (total(tissue * (z - previous).square()) / total(tissue)).sqrt()
            firmness = (firmness * (moved / (unrest * level)) ** 0.6).clamp(1, FIRMEST)
        yield z
