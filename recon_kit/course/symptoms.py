"""What can be said of a wrong result whose mistake we do not know. Each remark is a plain fact."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.metrics import psnr

Pair = tuple[Array, Array]  # the student's result, and the right one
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


def error_advice(error: Exception) -> str:
    """An explanation for those errors of NumPy and torch that are hardest to understand."""
    known = {
        "truth value of an array": "`if`, `max` and `min` take single numbers. For arrays, use"
        " np.where, np.maximum and np.minimum.",
        "could not be broadcast": "Two shapes differ. Print them, and look for a stray .T or axis.",
        "holds NaN or infinity": "Your iteration diverges. A step is too long, or goes uphill.",
        "must match the size of tensor": "Two sizes differ. Give each 3×3 convolution padding=1.",
        "channels, but got": "Each layer must take as many channels as the one before gives.",
    }
    return next((f"\n{advice}" for words, advice in known.items() if words in str(error)), "")
