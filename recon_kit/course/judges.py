"""The kinds of exercise: a function to write, a prediction, and an algorithm with a score.

Where a judge does not know the mistake, it gives a symptom: a plain fact about the wrong result.
"""

import copy
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from recon_kit.arrays import Array
from recon_kit.data.builtin import example_image
from recon_kit.data.public import resized
from recon_kit.methods.denoisers import denoise
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.metrics import psnr

Function = Callable[..., Any]
Pair = tuple[Array, Array]  # the student's result, and the right one
TRIALS = 3
# What an answer may not call, and why.
NO_SOLVER = {reconstruct: "This one is for you to write, so leave out rk.reconstruct."}
NOTHING_OF_OURS = NO_SOLVER | {
    denoise: "This one is for you to write, so leave out rk.denoise.",
    torch.nn.Module.__call__: "No network is allowed here.",
}
USUAL_BUGS = (
    "The signs and the brackets are those of the equations.",
    "Each transform is undone with the same shifts and the same norm.",
    "Each iteration continues from the result of the last one.",
)
TWISTS: dict[str, Callable[[Array], Any]] = {
    "Your result has the wrong sign.": np.negative,
    "Your result is the complex conjugate of the right one.": np.conj,
    "You dropped the imaginary part, which is needed here.": np.real,
    "You took the magnitude, which loses the sign or the phase.": np.abs,
    "Your result is the transpose of the right one.": np.transpose,
    "Your result is the reciprocal of the right one: a ratio is upside down.": lambda x: 1 / x,
    "Your result is the square of the right one.": np.square,
}


class Wrong(Exception):
    """What is wrong with an answer, in words for the student; and arrays to show side by side."""

    def __init__(self, message: str, beside: Mapping[str, Array] | None = None) -> None:
        super().__init__(message)
        self.beside = beside or {}


class Exercise(NamedTuple):
    judge: Callable[[Any], str]  # raises Wrong, or returns a remark on a right answer
    fallback: Any = None  # what later cells use until the answer is right
    replies: Mapping[str, tuple[bool, str]] | None = None  # a prediction's, by letter


def small(name: str, side: int) -> Array:
    return resized(example_image(name), (side, side))


def function(
    right: Function,
    inputs: Callable[[np.random.Generator], tuple[Any, ...]],
    mistakes: Mapping[str, Function | list[Function]],
) -> Exercise:
    """Any function that agrees with ``right`` on random inputs passes.

    Advice is given only if the answer agrees with one of its ``mistakes`` on every input.
    """

    def judge(answer: Any) -> str:
        trials = [inputs(np.random.default_rng(seed)) for seed in range(TRIALS)]
        pairs = [(call(answer, *trial), np.asarray(right(*trial))) for trial in trials]
        if all(agree(*pair) for pair in pairs):
            return ""
        yours, expected = next(pair for pair in pairs if not agree(*pair))
        beside = {"yours": yours, "right": expected}
        for advice, ways in mistakes.items():
            for mistake in ways if isinstance(ways, list) else [ways]:
                with np.errstate(all="ignore"):
                    if all(agree(p[0], mistake(*t)) for p, t in zip(pairs, trials, strict=True)):
                        raise Wrong(advice, beside)
        raise Wrong(symptom(pairs), beside)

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

    return Exercise(judge, replies={key: (key == right, text) for key, text in replies.items()})


def reach(
    target: float,
    yours: Array,
    truth: Array,
    start: Array,
    hint: str = "",
    *,
    repairs: Mapping[str, Callable[[], Array]] | None = None,
    checklist: Sequence[str] = (),
) -> str:
    """Judge an image by its PSNR. ``start`` is what a student has without any algorithm.

    Args:
        hint: Advice that rests on something measured in this answer. It is left out below the
            score of ``start``, where the cause is a bug and advice on settings would mislead.
        repairs: Advice, each with a function that returns the image which following it would
            give. The advice is given only if that image reaches the target.
        checklist: The steps of an answer that passes, for when the cause is not known.
    """
    if not np.isfinite(yours).all():
        raise Wrong("Your image holds NaN or infinity. Look for 0/0, or steps that are too long.")
    score, starting_score = psnr(yours, truth), psnr(start, truth)
    if score >= target:
        return f"You reach {score:.2f} dB, and {target:g} dB was the target."
    remarks = [f"You reach {score:.2f} dB, and need {target:g}."]
    if is_bug := score < starting_score - 0.1:
        remarks.append(
            f"That is below the starting image's {starting_score:.2f} dB, so look for a bug"
            " before you change any setting."
        )
    proven = (
        advice for advice, repair in (repairs or {}).items() if _score(repair, truth) >= target
    )
    if advice := image_symptom(yours, truth, start) or next(proven, ""):
        remarks.append(advice)
    elif hint and not is_bug:
        remarks.append(f"Hint: {hint}")
    else:
        remarks.append(unknown_cause(checklist or (USUAL_BUGS if is_bug else ())))
    raise Wrong(" ".join(remarks), {"yours": yours, "truth": truth, "the start": start})


def unknown_cause(checklist: Sequence[str]) -> str:
    """A neutral message, which does not claim that any of the steps is missing."""
    if not checklist:
        return "The check cannot tell why. Compare your code with the hints above."
    steps = "".join(f"\n  - {step}" for step in checklist)
    return f"The check cannot tell why. Compare your code with each point of this list:{steps}"


def _score(repair: Callable[[], Array], truth: Array) -> float:
    try:
        return psnr(repair(), truth)
    except Exception:  # an answer need not survive inputs that the exercise never promised
        return -np.inf


def call(
    answer: Any,
    *arguments: Any,
    shape: tuple[int, ...] | None = None,
    without: Mapping[Any, str] | None = None,
) -> Array:
    """A student's function on copies of the ``arguments``, with its result as an array."""
    if not callable(answer):
        raise Wrong("Give check the function itself, without calling it.")
    copies = [copy.copy(each) if isinstance(each, np.ndarray) else each for each in arguments]
    with np.errstate(all="ignore"), forbidding(without or {}):
        result = answer(*copies)
    if result is None:
        raise Wrong("Your function returns nothing. End it with `return`.")
    if result is ...:
        raise NotImplementedError
    for before, after in zip(arguments, copies, strict=True):
        if isinstance(before, np.ndarray) and not np.array_equal(before, after):
            raise Wrong(
                "Your function changes its input, which is needed later. Work on a copy; `u *= …`"
                " and `u[…] = …` change u itself."
            )
    try:
        array = np.asarray(result.detach() if isinstance(result, torch.Tensor) else result)
    except ValueError:
        raise Wrong("Your function returns several things. Return one number or array.") from None
    if array.dtype.kind not in "buifc":
        raise Wrong(f"Your function returns a {type(result).__name__}, not a number or an array.")
    if shape is not None and array.shape != shape:
        raise Wrong(f"Your result has shape {array.shape}, and should have {shape}.")
    return array


@contextmanager
def forbidding(functions: Mapping[Any, str]) -> Iterator[None]:
    """Refuse a call to one of these ``functions``, under whatever name it was imported.

    While watching, it also catches a very common mistake: a level (0 to 255) given as sigma.
    """
    reasons = {inspect.unwrap(each).__code__: reason for each, reason in functions.items()}
    denoising = inspect.unwrap(denoise).__code__

    def watch(frame: Any, event: str, _argument: Any) -> None:
        if event == "call" and frame.f_code in reasons:
            raise Wrong(reasons[frame.f_code])
        if event == "call" and frame.f_code is denoising and (frame.f_locals["sigma"] or 0) >= 2:
            raise Wrong("You give rk.denoise a level. It takes sigma, which is the level / 255.")

    before = sys.getprofile()
    sys.setprofile(watch if reasons else before)
    try:
        yield
    finally:
        sys.setprofile(before)


def agree(found: Array, expected: Any) -> bool:
    expected = np.asarray(expected)
    if found.shape != expected.shape:
        return False
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
    return bool(np.allclose(found, expected, rtol=0, atol=5e-4 * size + 1e-9, equal_nan=True))


def symptom(pairs: Sequence[Pair]) -> str:
    found, expected = next(pair for pair in pairs if not agree(*pair))
    if found.shape != expected.shape:
        return f"Your result has shape {found.shape}, and should have {expected.shape}."
    if not np.isfinite(found).all():
        return "Your result holds NaN or infinity. Look for a division by zero, or a negative root."
    with np.errstate(all="ignore"):
        for remark, twist in TWISTS.items():
            if all(agree(yours, twist(right)) for yours, right in pairs):
                return remark
    factor = (np.vdot(expected, found) / np.vdot(expected, expected)).real
    if all(agree(yours, factor * right) for yours, right in pairs):
        return f"Your result is {factor:.3g} times the right one. Look at your constant factors."
    if found.size == 1:
        return f"On a test input you give {found.item():.4g}, where {expected.item():.4g} is right."
    gap = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    return f"Your result differs by {gap:.1%}. Compare your code with the equation, term by term."


def image_symptom(yours: Array, truth: Array, start: Array) -> str:
    """The same for a whole reconstruction; empty if nothing stands out."""
    if agree(yours, start):
        return "Your image is the one that you started from, so no step has changed it."
    if np.iscomplexobj(truth) and not np.iscomplexobj(yours):
        return "Your image is real, and this one has a phase. Leave out .real."
    yours, truth = (np.abs(x) if np.iscomplexobj(truth) else x.real for x in (yours, truth))
    if np.abs(yours).max() > 1e4 * truth.max():
        return "Your iteration diverges. A step is too long, or has the wrong sign."
    score = psnr(yours, truth)
    if psnr(np.fft.fftshift(yours), truth) > score + 5:
        return "Your image's quarters are swapped: an fftshift is missing, or one too many."
    if psnr(np.roll(yours[::-1, ::-1], 1, (0, 1)), truth) > score + 5:
        return "Your image is upside down: the transform and its inverse are mixed up."
    factor = np.vdot(truth, yours) / np.vdot(truth, truth)
    if factor and abs(factor - 1) > 0.1 and psnr(yours / factor, truth) > max(score + 1.5, 15):
        return f"Your image is {factor:.3g} times as bright as the truth. Look at your factors."
    return ""
