"""Mark students' notebooks. Each runs in a Jupyter kernel of its own, under a time limit."""

import asyncio
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import nbformat
import pandas as pd

from recon_kit.course.autograder import FIRST_ERROR, NO_ANSWER
from recon_kit.course.labs import answer_of, derive, project_starters
from recon_kit.course.submissions import Submitted, submissions
from recon_kit.report.kernel import Kernel
from recon_kit.report.reproduce import select_lessons
from recon_kit.viz.exhibits import without_formulas

PROJECT_EXERCISE = "beats the baseline"
LONGEST_MESSAGE = 500
Verdicts = dict[str, tuple[bool, str]]


class Mark(NamedTuple):
    student: str
    lab: str
    exercise: str
    passed: bool
    message: str
    file: str = ""
    first_error: str = ""


class NotMarked(NamedTuple):
    student: str
    file: str
    reason: str


class Lab:
    def __init__(self, master: Path) -> None:
        self.stem, notebook = master.stem, nbformat.read(master, 4)
        self.name = self.stem[:2] if self.stem[0].isdigit() else self.stem
        exercises = [c.source for c in notebook.cells if "exercise" in c.metadata.get("tags", [])]
        self.variables = dict(map(answer_of, exercises)) or {PROJECT_EXERCISE: "my_method"}
        self.untouched = _code(derive(notebook, solutions=False))[1:]  # --package changes the first

    def likeness(self, file_name: str, code: str) -> tuple[int, bool]:
        """How many of this lab's checks a notebook calls, and whether it is named like the lab."""
        calls = [f'check("{name}"' for name in self.variables]
        calls += [f'score_project("{self.name.removeprefix("project_")}"']
        named = self.stem in file_name or file_name.startswith(f"{self.name}_")
        return sum(call in code for call in calls), named


def mark_folder(folder: Path, seconds: float, seed: int) -> Iterator[list[Mark] | NotMarked]:
    """Each student's marks for each lab that anyone handed in, and each file that is left out."""
    labs = [Lab(master) for master in (*select_lessons(None), *project_starters())]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        students = submissions(folder, Path(scratch), [lab.stem for lab in labs])
        copies: dict[tuple[str, Lab], list[Submitted]] = {}
        for student, files in students.items():
            for file in files:
                try:
                    copies.setdefault((student, _lab_of(file, labs)), []).append(file)
                except ValueError as reason:
                    yield NotMarked(student, file.name, str(reason))
        if not copies:
            raise ValueError(f"{folder} holds no notebook such as <student>/04_pam_mri.ipynb.")
        labs = [lab for lab in labs if any((student, lab) in copies for student in students)]
        for student in sorted(filter(None, students)):
            for lab in labs:
                found: Sequence[Submitted | None] = copies.get((student, lab), (None,))
                tried = [_marks(student, lab, file, seconds, seed) for file in found]
                best, *others = sorted(tried, key=_rank, reverse=True)
                yield best
                for marks in others:
                    yield NotMarked(student, marks[0].file, "another copy scored at least as well")


def as_csv(marks: Sequence[Mark]) -> bytes:
    return _encoded(pd.DataFrame(marks))


def totals_csv(marks: Sequence[Mark], left_out: Sequence[NotMarked]) -> bytes:
    """A row for each student, with the number of exercises passed in each lab and in all."""
    passed = pd.DataFrame(marks).groupby(["student", "lab"])["passed"]
    table = passed.sum().unstack(fill_value=0).rename(columns=lambda lab: f"lab {lab}")
    table["total"], table["out_of"] = table.sum(axis=1), passed.size().groupby("student").sum()
    table["not_marked"] = [
        "; ".join(each.file for each in left_out if each.student == name) for name in table.index
    ]
    return _encoded(table.reset_index())


def _encoded(table: pd.DataFrame) -> bytes:
    text = without_formulas(table).to_csv(index=False, lineterminator="\r\n")
    # Excel needs a byte order mark to read a name's accents, but some programs cannot read one.
    plain = all(map(str.isascii, table["student"]))
    return text.encode("utf-8" if plain else "utf-8-sig", errors="replace")


def _code(notebook: Any) -> list[str]:
    return [cell.source for cell in notebook.cells if cell.cell_type == "code"]


def _read(file: Submitted) -> list[str]:
    try:
        return _code(nbformat.reads(file.path.read_text("utf-8-sig"), 4))
    except Exception as fault:
        raise ValueError(f"The file is not a readable notebook: {fault}") from None


def _lab_of(file: Submitted, labs: Sequence[Lab]) -> Lab:
    if file.path.suffix.lower() != ".ipynb":
        raise ValueError(file.fault or "it is not a notebook")
    code = ""
    with suppress(ValueError):  # a damaged notebook is known by its name, and its marks say why
        code = "\n".join(_read(file))
    likeness = {lab: lab.likeness(file.path.name, code) for lab in labs}
    if not any(max(likeness.values())):
        raise ValueError("neither its name nor its checks are those of a lab")
    return max(likeness, key=lambda lab: likeness[lab])


def _rank(marks: Sequence[Mark]) -> tuple[int, int]:
    return sum(m.passed for m in marks), sum(not m.message.startswith("Not done") for m in marks)


def _marks(student: str, lab: Lab, file: Submitted | None, seconds: float, seed: int) -> list[Mark]:
    verdicts: Verdicts = {NO_ANSWER: (False, "No notebook was handed in.")}
    cells: list[str] = []
    try:
        if file and (cells := _read(file))[1:] == lab.untouched:
            verdicts = {NO_ANSWER: (False, "Not done yet. The notebook's code is as handed out.")}
        elif file:
            verdicts = _grade(file, cells, lab, seconds, seed)
    except ValueError as fault:
        verdicts = {NO_ANSWER: (False, str(fault))}
    about = file.name if file else "", verdicts.get(FIRST_ERROR, (False, ""))[1]
    found = {name: verdicts.get(name, verdicts[NO_ANSWER]) for name in lab.variables}
    return [Mark(student, lab.name, name, *verdict, *about) for name, verdict in found.items()]


def _grade(file: Submitted, cells: list[str], lab: Lab, seconds: float, seed: int) -> Verdicts:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        copy, record = Path(scratch, "copy"), Path(scratch, "verdicts.jsonl")
        copy.mkdir()
        record.touch()
        if not file.is_loose:
            with suppress(shutil.Error):  # a file that cannot be read is left out
                shutil.copytree(file.path.parent, copy, symlinks=True, dirs_exist_ok=True)
        task = {"record": str(record), "variables": lab.variables, "lab": lab.name, "seed": seed}
        grader = "__import__('importlib').import_module('recon_kit.course.autograder')"
        cells = [f"{grader}.start(**{task!r})", *cells, f"{grader}.finish()"]
        verdicts = {NO_ANSWER: (False, asyncio.run(_run(cells, copy, seconds)))}
        for line in record.read_text("utf-8", errors="replace").splitlines():
            with suppress(ValueError, TypeError):  # a kill may cut the last line short
                name, passed, message = json.loads(line)
                message = re.sub(r"\s+", " ", str(message).lstrip("✓✗… "))[:LONGEST_MESSAGE]
                verdicts[name] = passed is True, message
    return verdicts


async def _run(cells: Sequence[str], folder: Path, seconds: float) -> str:
    """Returns what to say of the exercises that the notebook did not reach."""
    paths = os.pathsep.join(str(Path(each).resolve()) for each in sys.path)
    own = {"RECON_KIT_FRAMES": "", "PYTHONPATH": paths, "IPYTHONDIR": str(folder.with_name("ipy"))}
    kernel = Kernel()
    await kernel.start_kernel(
        cwd=folder,
        env=os.environ | own | {"PYTHONSAFEPATH": "1"},
        extra_arguments=["--InteractiveShellApp.ignore_cwd=True"],
        **dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL),
    )
    client = kernel.client()  # it does not listen to the output, which counts for nothing
    try:
        for cell in cells:
            client.execute(cell, allow_stdin=False, stop_on_error=False)
        async with asyncio.timeout(seconds):
            while (code := await kernel.provisioner.poll()) is None:  # type: ignore[union-attr]
                await asyncio.sleep(0.1)
        return f"The notebook ended Python, with exit code {code}, before this exercise."
    except TimeoutError:
        return f"The notebook was stopped at the time limit of {seconds:g} s."
    finally:
        await kernel.cleanup_resources()
        client.context.destroy(linger=0)
