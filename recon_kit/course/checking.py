"""``check``: judge an answer, say what is wrong with it, and let the lab go on."""

import ast
import linecache
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from IPython import get_ipython
from IPython.display import display

from recon_kit.arrays import Array
from recon_kit.course.exercises import EXERCISES
from recon_kit.course.judges import Wrong
from recon_kit.viz.images import show_images

PICTURE_SIDE = 16  # a smaller array is shown as numbers
_in_use: dict[str, "Ours"] = {}


class Verdict(NamedTuple):
    passed: bool
    message: str
    beside: Mapping[str, Array] = {}  # the student's result, and the right one


class Ours:
    """Calls our ``function``, and says so once in each cell that calls it or uses its results."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        self.name, self.function, self.noted = name, function, False
        self.results: set[str] = set()  # the variables set by cells that depend on this answer

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        self.note("runs on")
        return self.function(*arguments, **options)

    def note(self, relation: str) -> None:
        if not self.noted:
            print(f'Note: this cell {relation} our answer to "{self.name}". Yours has not passed.')
        self.noted = True


def check(name: str, answer: Any) -> Any:
    """Print a verdict. Returns ``answer`` if it is right, else ours, so that later cells run."""
    passed, message, beside = verdict(name, answer)
    print(message)
    _show(beside)
    if ours := _stand_in(name, None if passed else EXERCISES[name].fallback):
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
        where = _line(error, answer) + _error_advice(error)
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


def _error_advice(error: Exception) -> str:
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


def _stand_in(name: str, function: Callable[..., Any] | None) -> Ours | None:
    """Use ``function`` for the exercise from now on, or with None, stop using ours."""
    _in_use.pop(name, None)
    if function is None:
        return None
    if shell := get_ipython():
        shell.events.register("pre_run_cell", _before_cell)  # registering twice has no effect
        shell.events.register("post_run_cell", _after_cell)
    _in_use[name] = Ours(name, function)
    return _in_use[name]


def _before_cell(_cell: Any) -> None:
    for ours in _in_use.values():
        ours.noted = False


def _after_cell(outcome: Any) -> None:
    try:
        nodes = list(ast.walk(ast.parse(get_ipython().transform_cell(outcome.info.raw_cell))))
    except (SyntaxError, AttributeError):  # the cell did not run, or was cancelled
        return
    names = [node for node in nodes if isinstance(node, ast.Name)]
    written = {name.id for name in names if isinstance(name.ctx, ast.Store)}
    arguments = {node.arg for node in nodes if isinstance(node, ast.arg)}
    read = {name.id for name in names} - written - arguments
    for ours in _in_use.values():
        if read & ours.results:
            ours.note("uses results that came from")
        if ours.noted:
            ours.results |= written
