"""How the noise level falls over the iterations, and how the last ones are averaged."""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import TypeVar

import torch
from torch import Tensor

Level = TypeVar("Level", float, Tensor)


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
