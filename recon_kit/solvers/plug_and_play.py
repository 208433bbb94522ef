"""Plug-and-play at its simplest, and the schedule: a falling level, and a mean at the end."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import TypeVar

import torch
from torch import Tensor

from recon_kit.arrays import Denoiser
from recon_kit.physics.scan import DataStep

Level = TypeVar("Level", float, Tensor)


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


def falling_level(first: Level, last: Level, k: int, steps: int) -> Level:
    """The level at iteration ``k``: it falls geometrically for ``steps``, then stays constant.

    >>> [round(falling_level(40.0, 10.0, k, 2)) for k in range(4)]
    [40, 20, 10, 10]
    """
    return first * (last / first) ** (k / steps if k < steps else 1)


def falling_levels(first: Tensor, last: Tensor, iterations: int, held: int) -> list[Tensor]:
    """A level for each iteration. They fall geometrically, and the last ``held`` are ``last``."""
    return [falling_level(first, last, k, iterations - held) for k in range(iterations)]


def averaged_at_the_end(images: Iterable[Tensor], first: int) -> Iterator[Tensor]:
    """Yield each image, and from index ``first`` on, the mean of the images since that index."""
    return map(running_mean(first), images)


def falling_steps(iterations: int) -> int:
    """PAM's level falls for two thirds of the iterations. The last third is averaged."""
    return iterations - iterations // 3


def running_mean(first: int) -> Callable[[Tensor], Tensor]:
    """A function that returns its input, and from call ``first`` on, the mean since that call."""
    calls, mean = count(), torch.zeros(())

    def update(image: Tensor) -> Tensor:
        nonlocal mean
        k = next(calls)
        mean = image if k <= first else mean + (image - mean) / (k - first + 1)
        return mean

    return update
