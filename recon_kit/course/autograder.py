"""The part of marking that runs in a student's kernel, and records our verdict on each answer."""

import ast
import io
import json
import sys
from pathlib import Path
from typing import Any

from IPython import get_ipython

from recon_kit import course
from recon_kit.course.checking import Ours, verdict
from recon_kit.course.exercises import EXERCISES
from recon_kit.course.projects import score_project

MIN_GAIN = 0.1  # dB over a project's baseline
MAX_PRINTED = 10_000_000  # characters from one cell
# An expression for this module, which no variable of the student's can hide.
ITSELF = f"__import__('importlib').import_module({__name__!r})"
_task: dict[str, Any] = {}
_passed: dict[str, bool] = {}


class _Discarded(io.TextIOBase):
    """Takes a notebook's printing, which counts for nothing, and stops it if it is endless."""

    printed = 0

    def write(self, text: str) -> int:
        self.printed += len(text)
        if self.printed > MAX_PRINTED:
            self.reset()
            raise RuntimeError(f"it printed more than {MAX_PRINTED:,} characters")
        return len(text)

    def reset(self, _cell: Any = None) -> None:
        self.printed = 0


class _OurCheck(ast.NodeTransformer):
    """Sends each ``check("an exercise", ...)`` to us, even if a variable has taken that name."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("check"), [ast.Constant(name), _]) if name in EXERCISES:
                node.func = ast.parse(f"{ITSELF}.check", mode="eval").body
        return self.generic_visit(node)


def start(**task: Any) -> None:
    """Called before the first cell, with the ``record``, ``variables``, ``lab`` and ``seed``."""
    _task.update(task)
    course.check = check
    sys.path.append(".")  # last, so that a student's file does not replace a module of ours
    shell, output = get_ipython(), _Discarded()
    sys.stdout = sys.stderr = output
    shell.events.register("pre_run_cell", output.reset)
    shell.display_pub.publish = lambda *_, **__: None
    shell.ask_exit = lambda: None  # exit() would end the kernel a moment later, in another cell
    shell.ast_transformers.append(_OurCheck())
    for name in task["variables"]:  # an exercise's cell may be deleted, or may never run
        _use_ours(name)


def give_up(names: list[str]) -> None:
    """Called after the cell of these exercises has failed."""
    for name in names:
        if not _passed.setdefault(name, False):
            _use_ours(name)


def _use_ours(name: str) -> None:
    if name in EXERCISES and EXERCISES[name].fallback:
        get_ipython().user_ns[_task["variables"][name]] = Ours(name, EXERCISES[name].fallback)


def check(name: str, answer: Any) -> Any:
    if isinstance(answer, Ours) and name in _passed:  # the same check, run a second time
        return answer
    passed, message, _ = verdict(name, answer)
    _record(name, passed, message)
    return answer if passed else Ours(name, EXERCISES[name].fallback)


def check_variable(name: str) -> None:
    """Judge a project's method, or an answer whose call to ``check`` was deleted."""
    answer = get_ipython().user_ns.get(_task["variables"][name])
    if answer is None or isinstance(answer, Ours):
        return
    if name in EXERCISES:
        check(name, answer)
        return
    table = score_project(_task["lab"].removeprefix("project_"), answer, _task["seed"])
    yours, baseline, gain = table.loc["mean"]
    message = f"{yours:.2f} dB, against the baseline's {baseline:.2f}: {gain:+.2f}."
    _record(name, gain >= MIN_GAIN, message)


def _record(name: str, passed: bool, message: str) -> None:
    """Each verdict is written at once, so that it outlives a crash."""
    _passed[name] = passed or _passed.get(name, False)
    with Path(_task["record"]).open("a", encoding="utf-8") as file:
        file.write(json.dumps([name, bool(passed), message]) + "\n")
