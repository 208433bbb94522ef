"""The part of marking that runs in a student's kernel, and records our verdict on each answer."""

import json
import os
import sys
from pathlib import Path
from typing import Any

from IPython import get_ipython

from recon_kit import course
from recon_kit.course.checking import Ours, verdict
from recon_kit.course.exercises import EXERCISES
from recon_kit.course.projects import score_project

LEAST_GAIN = 0.1  # dB over a project's baseline
FIRST_ERROR, NO_ANSWER = "first error", "no answer"  # names in the record, beside the exercises'
_task: dict[str, Any] = {}
_passed: dict[str, bool] = {}


def start(**task: Any) -> None:
    """Called before the first cell, with the ``record``, ``variables``, ``lab`` and ``seed``."""
    _task.update(task)
    course.check = _check
    sys.path.append(".")  # last, so that a student's file does not replace a module of ours
    get_ipython().events.register("post_run_cell", _after_cell)


def finish() -> None:
    """Called after the last cell. An answer counts even if its call to ``check`` was deleted."""
    for name, variable in _task["variables"].items():
        answer = get_ipython().user_ns.get(variable)
        # All predictions share one variable, so it cannot stand in for their checks.
        if name not in _passed and answer is not None and variable != "prediction":
            _note(name, *(verdict(name, answer)[:2] if name in EXERCISES else _score(answer)))
    _note(NO_ANSWER, False, "No answer was found.")
    os._exit(0)  # without waiting for a thread that the notebook left running


def _note(name: str, passed: bool, message: str) -> None:
    """Each verdict is written at once, so those before a crash or the time limit still count."""
    if not _passed.get(name):  # trying another answer afterwards does not undo a pass
        _passed[name] = passed
        with Path(_task["record"]).open("a", encoding="utf-8") as file:
            file.write(json.dumps([name, bool(passed), message]) + "\n")


def _check(name: str, answer: Any) -> Any:
    if isinstance(answer, Ours) and name in _passed:  # the same check, run a second time
        return answer
    passed, message, *_ = verdict(name, answer)
    _note(name, passed, message)
    return answer if passed else Ours(name, EXERCISES[name].fallback)


def _after_cell(result: Any) -> None:
    if result is None or result.success:
        return
    error, source = result.error_before_exec or result.error_in_exec, result.info.raw_cell
    cause = f"stopped with {type(error).__name__}: {error}"
    if FIRST_ERROR not in _passed:
        first_line = source.strip().partition("\n")[0]
        _note(FIRST_ERROR, False, f"The cell that begins `{first_line}` {cause}")
    for name in _task["variables"]:
        if f'check("{name}"' in source and name not in _passed:
            _note(name, False, f"Its cell {cause}")


def _score(method: Any) -> tuple[bool, str]:
    try:
        table = score_project(_task["lab"].removeprefix("project_"), method, _task["seed"])
    except Exception as error:
        return False, f"my_method stopped with {type(error).__name__}: {error}"
    yours, baseline, gain = table.loc["mean"]
    message = f"{yours:.2f} dB, against the baseline's {baseline:.2f}: {gain:+.2f}."
    return gain >= LEAST_GAIN, message
