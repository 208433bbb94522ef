"""The three kinds of exercise: a function to write, a prediction, and an open challenge."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from recon_kit.arrays import Array

Function = Callable[..., Any]
TRIALS = 3


class Wrong(Exception):
    """What is wrong with an answer, in words for the student."""


class Exercise(NamedTuple):
    judge: Callable[[Any], str]  # raises Wrong, or returns a remark on a right answer
    fallback: Any = None  # what later cells use until the answer is right


def function(
    right: Function,
    inputs: Callable[[np.random.Generator], tuple[Any, ...]],
    mistakes: Mapping[str, Function],
) -> Exercise:
    """Any function that agrees with ``right`` on random inputs passes. ``mistakes`` have advice."""

    def judge(answer: Any) -> str:
        trials = [inputs(np.random.default_rng(seed)) for seed in range(TRIALS)]
        expected = [np.asarray(right(*trial)) for trial in trials]
        found = [call(answer, *trial) for trial in trials]
        if all(map(_agree, found, expected)):
            return ""
        for advice, mistake in mistakes.items():
            with np.errstate(all="ignore"):
                if all(_agree(f, mistake(*t)) for f, t in zip(found, trials, strict=True)):
                    raise Wrong(advice)
        raise Wrong(
            next(_symptom(f, e) for f, e in zip(found, expected, strict=True) if not _agree(f, e))
        )

    return Exercise(judge, right)


def prediction(right: str, replies: Mapping[str, str]) -> Exercise:
    """A choice of letters, each with its reply."""

    def judge(answer: Any) -> str:
        letter = str(answer).strip(" ().").lower()
        if letter not in replies:
            raise Wrong(f"Answer with one of {', '.join(map(repr, replies))}, in quotes.")
        if letter != right:
            raise Wrong(replies[letter])
        return replies[letter]

    return Exercise(judge)


def call(answer: Any, *arguments: Any, shape: tuple[int, ...] | None = None) -> Array:
    """A student's function on copies of the ``arguments``, with its result as an array."""
    if not callable(answer):
        raise Wrong("Give check the function itself, without calling it.")
    copies = [copy.copy(each) if isinstance(each, np.ndarray) else each for each in arguments]
    with np.errstate(all="ignore"):
        result = answer(*copies)
    if result is None:
        raise Wrong("Your function returns nothing. End it with `return`.")
    if result is ...:
        raise NotImplementedError
    for before, after in zip(arguments, copies, strict=True):
        if isinstance(before, np.ndarray) and not np.array_equal(before, after):
            raise Wrong("Your function changes its input, which is needed later. Work on a copy.")
    array = np.asarray(result.detach() if isinstance(result, torch.Tensor) else result)
    if array.dtype.kind not in "buifc":
        raise Wrong(f"Your function returns a {type(result).__name__}, not a number or an array.")
    if shape is not None and array.shape != shape:
        raise Wrong(f"Your result has shape {array.shape}, and should have {shape}.")
    return array


def _agree(found: Array, expected: Any) -> bool:
    expected = np.asarray(expected)
    if found.shape != expected.shape:
        return False
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return bool(np.allclose(found, expected, rtol=0, atol=5e-4 * size + 1e-9, equal_nan=True))


def _symptom(found: Array, expected: Array) -> str:
    if found.shape != expected.shape:
        return f"Your result has shape {found.shape}, and should have {expected.shape}."
    if not np.isfinite(found).all():
        return "Your result holds NaN or infinity. Look for a division by zero, or a negative root."
    if _agree(found, expected.conj()):
        return "Your result is the complex conjugate of the right one."
    if np.iscomplexobj(expected) and _agree(found, expected.real):
        return "You dropped the imaginary part, which is needed here."
    factor = (np.vdot(expected, found) / np.vdot(expected, expected)).real
    if found.size > 1 and _agree(found, factor * expected):
        return (
            f"Your result is {factor:.3g} times the right one. Look at signs and constant factors."
        )
    if found.size == 1:
        return f"On a test input you give {found.item():.4g}, where {expected.item():.4g} is right."
    gap = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    return f"Your result is {gap:.1%} off. Compare your code with the equation, term by term."
