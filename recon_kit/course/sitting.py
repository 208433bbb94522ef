"""Run one student's notebook in this process, and record our own verdict on each answer."""

import json
import os
import sys
from pathlib import Path
from typing import Any

import nbformat
from IPython.core.interactiveshell import InteractiveShell
from traitlets.config import Config

from recon_kit import course
from recon_kit.course.checking import Ours, verdict
from recon_kit.course.exercises import EXERCISES
from recon_kit.course.projects import score_project

LEAST_GAIN = 0.1  # dB over a project's baseline


def sit(notebook: str, record: str, variables: dict[str, str], project: str, seed: int) -> None:
    """Each verdict is written at once, so those before a crash or a time limit still count."""
    judged = set()

    def note(name: str, passed: bool, message: str) -> None:
        judged.add(name)
        with Path(record).open("a", encoding="utf-8") as file:
            file.write(json.dumps([name, passed, message]) + "\n")

    def check(name: str, answer: Any) -> Any:
        if isinstance(answer, Ours) and name in judged:  # the same check, run a second time
            return answer
        passed, message, _ = verdict(name, answer)
        note(name, passed, message)
        return answer if passed else Ours(name, EXERCISES[name].fallback)

    try:
        cells = nbformat.reads(Path(notebook).read_text("utf-8-sig"), 4).cells
        sources = [cell.source for cell in cells if cell.cell_type == "code"]
    except Exception as fault:
        return note("", False, f"The file is not a readable notebook: {fault}")
    course.check = check
    sys.path.append(".")  # the student's own modules
    shell = InteractiveShell.instance(config=Config(HistoryManager={"enabled": False}))
    for source in sources:
        result = shell.run_cell(source, store_history=True)
        error = result.error_before_exec or result.error_in_exec
        for name in (name for name in variables if f'check("{name}"' in source):
            if error and name not in judged:
                note(name, False, f"Its cell stopped with {type(error).__name__}: {error}")

    # An answer counts even if its call to check was deleted. Predictions share one variable.
    for name, variable in variables.items():
        answer = shell.user_ns.get(variable)
        if name in judged or answer is None or variable == "prediction":
            continue
        note(
            name,
            *(_project_verdict(project, answer, seed) if project else verdict(name, answer)[:2]),
        )
    note("", False, "No answer was found.")


def _project_verdict(project: str, method: Any, seed: int) -> tuple[bool, str]:
    try:
        yours, baseline, gain = score_project(project, method, seed).loc["mean"]
    except Exception as error:
        return False, f"my_method stopped with {type(error).__name__}: {error}"
    return (
        gain >= LEAST_GAIN,
        f"{yours:.2f} dB, against the baseline's {baseline:.2f}: {gain:+.2f}.",
    )


if __name__ == "__main__":
    sit(**json.loads(sys.argv.pop()))
    os._exit(0)  # without waiting for a thread that the notebook left running
