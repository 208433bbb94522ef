"""One search for settings, so that every method gets the same effort."""

from collections.abc import Callable, Mapping
from itertools import cycle

Point = dict[str, float]
SHARES = ("momentum", "share")  # these lie between 0 and 1, so a step scales their odds


def coordinate_search(
    quality: Callable[[Point], float], start: Mapping[str, float], trials: int, factor: float = 2
) -> Point:
    """The best of exactly so many ``trials``, which scale one setting at a time.

    A step that helps is repeated. After each round of the settings, the ``factor`` shrinks.

    >>> coordinate_search(lambda p: -abs(p["a"] - 4) - abs(p["b"] - 1), {"a": 1, "b": 2}, 8)
    {'a': 4.0, 'b': 1.0}
    """
    best = dict(start)
    top, left = quality(best), trials - 1
    for turn, name in enumerate(cycle(start)):
        size = factor ** (0.5 ** (turn // len(start)))
        for step in (size, 1 / size):
            before = top
            while left > 0:
                candidate = best | {name: _scaled(name, best[name], step)}
                score, left = quality(candidate), left - 1
                if not score > top:
                    break
                best, top = candidate, score
            if top > before:
                break
        if left <= 0:
            break
    return best


def _scaled(name: str, value: float, step: float) -> float:
    moved = value * step / (1 - value + value * step) if name in SHARES else value * step
    return float(f"{moved:.3g}")
