"""Mark a folder of students' notebooks. Each runs in a process of its own, under a time limit."""

import csv
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import nbformat

from recon_kit.course.labs import answer_of, project_starters
from recon_kit.report.reproduce import select_lessons

FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet would run these
PROJECT_EXERCISE = "beats the baseline"
LONGEST_MESSAGE = 500


class Mark(NamedTuple):
    student: str
    lab: str
    exercise: str
    passed: bool
    message: str


def mark_folder(folder: Path, seconds: float, seed: int) -> Iterator[list[Mark]]:
    """The marks of each student, for each lab or project that anyone has handed in."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. It must hold a folder for each student.")
    students = sorted(p for p in folder.iterdir() if p.is_dir() and not p.name.startswith("."))
    masters = {m.name[:2]: m for m in select_lessons(None)} | {
        m.stem: m for m in project_starters()
    }
    found = {(s, lab): _handed_in(s, lab, m.name) for s in students for lab, m in masters.items()}
    labs = [lab for lab in masters if any(found[student, lab] for student in students)]
    if not labs:
        raise ValueError(f"{folder} holds no notebook such as <student>/04_pam_mri.ipynb.")
    exercises = {lab: _variables(masters[lab]) for lab in labs}
    for student in students:
        for lab, variables in exercises.items():
            notebook = found[student, lab]
            verdicts, ending = (
                _sit(notebook, variables, lab, seconds, seed)
                if notebook
                else ({}, "No notebook was handed in.")
            )
            yield [
                Mark(student.name, lab, name, *verdicts.get(name, (False, ending)))
                for name in variables
            ]


def as_csv(marks: Sequence[Mark]) -> bytes:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\r\n")
    table.writerow(Mark._fields)
    for mark in marks:
        message = " ".join(mark.message.lstrip("✓✗… ").split())[:LONGEST_MESSAGE]
        table.writerow(mark._replace(student=_as_text(mark.student), message=_as_text(message)))
    # Excel needs a byte order mark to read a name's accents, and some programs trip over one.
    plain = all(mark.student.isascii() for mark in marks)
    return text.getvalue().encode("utf-8" if plain else "utf-8-sig", errors="replace")


def _as_text(cell: str) -> str:
    return f"'{cell}" if cell.lstrip().startswith(FORMULA_STARTS) else cell


def _handed_in(student: Path, lab: str, usual_name: str) -> Path | None:
    """The notebook with the usual name; else the first that begins alike."""
    pattern = f"{lab}_*.ipynb" if lab.isdigit() else f"{lab}*.ipynb"
    files = [*student.glob(pattern), *student.glob(f"projects/{pattern}")]
    return min(files, key=lambda file: (file.name != usual_name, file.name), default=None)


def _variables(master: Path) -> dict[str, str]:
    """Each exercise's name, and the variable that holds its answer."""
    cells = [c for c in nbformat.read(master, 4).cells if "exercise" in c.metadata.get("tags", [])]
    return dict(answer_of(cell.source) for cell in cells) or {PROJECT_EXERCISE: "my_method"}


def _sit(
    notebook: Path, variables: dict[str, str], lab: str, seconds: float, seed: int
) -> tuple[dict[str, tuple[bool, str]], str]:
    """The verdicts that were reached, and what to say of the other exercises."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        desk, record = Path(scratch, "desk"), Path(scratch, "verdicts.jsonl")
        with suppress(shutil.Error):  # a file that cannot be read is left out
            shutil.copytree(notebook.parent, desk, symlinks=True)
        record.touch()
        task: dict[str, object] = {
            "notebook": str(notebook.resolve()),
            "record": str(record),
            "variables": variables,
        }
        task |= {"project": "" if lab.isdigit() else lab.removeprefix("project_"), "seed": seed}
        ending = _run(task, desk, seconds)
        verdicts = {}
        for line in record.read_text("utf-8", errors="replace").splitlines():
            with suppress(ValueError, TypeError):  # a kill may cut the last line short
                name, passed, message = json.loads(line)
                verdicts[name] = passed is True, str(message)
    return verdicts, verdicts.pop("", (False, ending))[1]


def _run(task: dict[str, object], desk: Path, seconds: float) -> str:
    # With -P, a student's file named like a module of ours does not replace it.
    command = [sys.executable, "-P", "-m", "recon_kit.course.sitting", json.dumps(task)]
    silent: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    paths = [str(Path(each).resolve()) for each in sys.path]
    own = {"MPLBACKEND": "agg", "RECON_KIT_FRAMES": "", "PYTHONPATH": os.pathsep.join(paths)}
    options: dict[str, Any] = {"cwd": desk, "env": os.environ | own, "start_new_session": True}
    with subprocess.Popen(command, **silent, **options) as process:
        try:
            code = process.wait(seconds)
        except subprocess.TimeoutExpired:
            return f"The notebook was stopped at the time limit of {seconds:g} s."
        finally:
            if sys.platform != "win32":  # with any workers that it started
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)
            process.kill()
    return f"The notebook ended Python, with exit code {code}, before this exercise."
