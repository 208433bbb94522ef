"""``check``: judge an answer, say what is wrong with it, and let the lab go on."""

import linecache
import traceback
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from IPython.display import display

from recon_kit.arrays import Array
from recon_kit.course.exercises import EXERCISES
from recon_kit.course.judges import Wrong
from recon_kit.course.stand_in import Ours, stand_in
from recon_kit.course.symptoms import error_advice
from recon_kit.viz.images import show_images

PICTURE_SIDE = 16  # a smaller array is shown as numbers


class Verdict(NamedTuple):
    passed: bool
    message: str
    beside: Mapping[str, Array] = {}  # the student's result, and the right one


def check(name: str, answer: Any) -> Any:
    """Print a verdict. Returns ``answer`` if it is right, else ours, so that later cells run."""
    passed, message, beside = verdict(name, answer)
    print(message)
    _show(beside)
    if ours := stand_in(name, None if passed else EXERCISES[name].fallback):
        print("Until yours passes, any cell that needs it will use our answer, and say so.")
    return answer if passed else ours


def verdict(name: str, answer: Any) -> Verdict:
    if name not in EXERCISES:
        raise ValueError(f"There is no exercise {name!r}. Leave the name in check(...) as it was.")
    try:
        if answer is ... or answer is None or isinstance(answer, Ours):
            raise NotImplementedError
        return Verdict(True, f"✓ Correct. {EXERCISES[name].judge(answer)}".strip())
    except NotImplementedError:
        return Verdict(False, "… Not done yet.")
    except Wrong as fault:
        return Verdict(False, f"✗ {fault}", fault.beside)
    except KeyboardInterrupt as error:  # later cells must get our answer, or they would hang too
        advice = "If it would never have ended, look at the condition of your loop."
        return Verdict(False, f"✗ The check was interrupted. {advice}{_line(error, answer)}")
    except Exception as error:
        where = _line(error, answer) + error_advice(error)
        return Verdict(False, f"✗ Your code stopped with {type(error).__name__}: {error}{where}")


def _show(arrays: Mapping[str, Array]) -> None:
    if not arrays:
        return
    if all(x.ndim == 2 and min(x.shape) >= PICTURE_SIDE for x in arrays.values()):
        visible = {k: np.nan_to_num(1.0 * x).real.clip(0, 1) for k, x in arrays.items()}
        display(show_images(visible, limits=(0, 1)))
        return
    first, second = (x.ravel() + 0 for x in list(arrays.values())[:2])
    worst = (
        np.nan_to_num(abs(first - second), nan=np.inf).argmax() if len(first) == len(second) else 0
    )
    start = max(min(int(worst) - 2, len(first) - 5), 0)
    place = f", around entry {worst} of the flattened result" if first.size > 1 else ""
    print(f"On a test input{place}:")
    for label, x in arrays.items():
        print(f"  {label:>5}:", *(f"{value:>9.4g}" for value in x.ravel()[start : start + 5] + 0))


def _line(error: BaseException, answer: Any) -> str:
    """The last line of the student's own cell that the error passed through."""
    file = getattr(getattr(answer, "__code__", None), "co_filename", None)
    own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    line = linecache.getline(own[-1].filename, own[-1].lineno or 0).strip() if own else ""
    return f"\n  in the line: {line}" if line else ""
