"""Mark students' notebooks. Each runs in a Jupyter kernel of its own, with limits on each cell."""

import asyncio
import copy
import json
import os
import queue
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import psutil

from recon_kit.course.autograder import ITSELF as AUTOGRADER
from recon_kit.course.labs import Lab
from recon_kit.course.submissions import Student, Submitted
from recon_kit.report.kernel import Kernel
from recon_kit.viz.exhibits import without_formulas

MAX_MESSAGE_LENGTH = 500
MAX_MEMORY_FRACTION = 0.5  # of the machine's memory, for one kernel
START_SECONDS, INTERRUPT_SECONDS = 600, 5  # to import recon-kit; to obey an interrupt
NO_ANSWER = "No answer was found."
Verdicts = dict[str, tuple[bool, str]]


class Mark(NamedTuple):
    student: str
    lab: str
    exercise: str
    passed: bool
    message: str
    file: str = ""
    first_error: str = ""


class KernelLost(Exception):
    """A cell has ended Python, or cannot be interrupted. The message says which."""


def mark_class(
    students: Mapping[str, Student], labs: Sequence[Lab], seconds: float, seed: int
) -> Iterator[list[Mark]]:
    """Each student's marks for each lab that anyone handed in. Of several copies, the best."""
    files = [file for student in students.values() for file in student.files]
    handed_out = {
        lab: _as_handed_out(lab, files) for lab in labs if any(f.lab is lab for f in files)
    }
    for name, student in students.items():
        others = "; ".join(file.name for file in student.files if not file.lab)
        absent = "No notebook was handed in" + (f", but {others} was." if others else ".")
        for todays, lab in handed_out.items():
            copies = [file for file in student.files if file.lab is todays]
            tried = [_marks(name, lab, file, seconds, seed) for file in copies]
            unmarked = [Mark(name, lab.name, each, False, _tidy(absent)) for each in lab.variables]
            yield max(tried, key=_rank, default=unmarked)


def _as_handed_out(lab: Lab, files: Sequence[Submitted]) -> Lab:
    """A class that was given an older copy of a lab is marked on the exercises of that copy."""
    copies = [file.former_exercises for file in files if file.lab is lab and not file.fault]
    if copies and all(copies):
        lab = copy.copy(lab)
        lab.variables = {name: variable for each in copies for name, variable in each.items()}
    return lab


def as_csv(marks: Sequence[Mark]) -> bytes:
    return _encoded(pd.DataFrame(marks))


def totals_csv(marks: Sequence[Mark], students: Mapping[str, Student]) -> bytes:
    """A row for each student, with the number of exercises passed in each lab and in all."""
    passed = pd.DataFrame(marks).groupby(["student", "lab"])["passed"]
    table = passed.sum().unstack(fill_value=0).rename(columns=lambda lab: f"lab {lab}")
    table["total"], table["out_of"] = table.sum(axis=1), passed.size().groupby("student").sum()
    rows = [students[name] for name in table.index]
    unreadable = {file.name for row in rows for file in row.files if file.fault}
    marked = {mark.file for mark in marks} - unreadable
    table["not_marked"] = [
        "; ".join(file.name for file in row.files if file.name not in marked) for row in rows
    ]
    table["marked"] = [
        "; ".join(file.name for file in row.files if file.name in marked) for row in rows
    ]
    table["notes"] = [" ".join(row.notes) for row in rows]
    return _encoded(table.reset_index())


def _encoded(table: pd.DataFrame) -> bytes:
    text = without_formulas(table).to_csv(index=False, lineterminator="\r\n")
    # Excel needs a byte order mark to read a name's accents, but some programs cannot read one.
    plain = all(map(str.isascii, table["student"]))
    return text.encode("utf-8" if plain else "utf-8-sig", errors="replace")


def _rank(marks: Sequence[Mark]) -> tuple[int, int]:
    return sum(m.passed for m in marks), sum(not m.message.startswith("Not done") for m in marks)


def _tidy(message: str) -> str:
    return re.sub(r"\s+", " ", message.lstrip("✓✗… "))[:MAX_MESSAGE_LENGTH]


def _marks(student: str, lab: Lab, file: Submitted, seconds: float, seed: int) -> list[Mark]:
    verdicts: Verdicts = {}
    unanswered, first_error = NO_ANSWER, ""
    if file.fault:
        unanswered = f"The file was not run, because {file.fault}"
    elif lab.is_untouched(file.cells):
        unanswered = "Not done yet. The notebook's code is as handed out."
    else:
        verdicts, first_error = _grade(file, lab, seconds, seed)
    marks = []
    for name in lab.variables:
        passed, message = verdicts.get(name, (False, unanswered))
        if not passed and lab.is_answered_in_text(name, file.cells):
            message = f"An answer is in a Markdown or raw cell, which does not run. {message}"
        about = _tidy(message), file.name, _tidy(first_error)
        marks.append(Mark(student, lab.name, name, passed, *about))
    return marks


def _grade(file: Submitted, lab: Lab, seconds: float, seed: int) -> tuple[Verdicts, str]:
    """The verdicts and the first error. After a cell that costs the kernel, it starts again."""
    cells = [cell.source for cell in file.cells if cell.cell_type == "code"]
    steps = [(cell, lab.exercises_in(cell)) for cell in cells]
    # All predictions share one variable, so it cannot stand in for their checks.
    steps += [("", [name]) for name, variable in lab.variables.items() if variable != "prediction"]
    lost: dict[int, str] = {}
    while True:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            folder = Path(scratch, "copy")
            folder.mkdir()
            if not file.is_loose:
                with suppress(shutil.Error):  # a file that cannot be read is left out
                    shutil.copytree(file.path.parent, folder, symlinks=True, dirs_exist_ok=True)
            if outcome := asyncio.run(_run(steps, lost, folder, lab, seconds, seed)):
                return outcome


async def _run(
    steps: Sequence[tuple[str, list[str]]],
    lost: dict[int, str],
    folder: Path,
    lab: Lab,
    seconds: float,
    seed: int,
) -> tuple[Verdicts, str] | None:
    """Run each cell, with its exercises. A step without a cell judges an answer left unchecked.

    The steps in ``lost`` are skipped. If another must join them, this returns None.
    """
    verdicts: Verdicts = {}
    first_error, record = "", folder.with_name("verdicts.jsonl")
    record.touch()
    task = {"record": str(record), "variables": lab.variables, "lab": lab.name, "seed": seed}
    async with _kernel(folder) as execute:
        try:
            fault = await execute(f"{AUTOGRADER}.start(**{task!r})", START_SECONDS)
        except KernelLost as error:
            fault = str(error)
        if fault:
            raise OSError(f"Marking could not start: its own first cell {fault}")
        for number, (cell, names) in enumerate(steps):
            if not cell and all(name in verdicts for name in names):
                continue
            try:
                code = cell or f"{AUTOGRADER}.check_variable({names[0]!r})"
                fault = lost.get(number) or await execute(code, seconds)
                if fault and number not in lost:
                    await execute(f"{AUTOGRADER}.give_up({names!r})", START_SECONDS)
            except KernelLost as error:
                lost[number] = str(error)
                return None
            found = _take_verdicts(record)
            if fault:
                found += [(name, False, f"Its code {fault}") for name in names]
            for name, passed, message in found:
                if not verdicts.get(name, (False,))[0]:  # another try does not undo a pass
                    verdicts[name] = passed, message
            if fault and cell and not first_error:
                first_line = cell.strip().partition("\n")[0]
                first_error = f"The cell that begins `{first_line}` {fault}"
    return verdicts, first_error


def _take_verdicts(record: Path) -> list[tuple[str, bool, str]]:
    lines = record.read_text("utf-8", errors="replace").splitlines()
    record.write_bytes(b"")
    return [(name, passed is True, message) for name, passed, message in map(json.loads, lines)]


async def _execute(kernel: Kernel, client: Any, code: str, seconds: float) -> str:
    """Run a cell. Returns how it failed, as the end of a sentence, or nothing."""
    client.execute(code, allow_stdin=False, stop_on_error=False)
    with suppress(TimeoutError):
        return await _outcome(kernel, client, seconds)
    fault = f"was stopped at the time limit of {seconds:g} s."
    await kernel.interrupt_kernel()
    with suppress(TimeoutError):
        await _outcome(kernel, client, INTERRUPT_SECONDS)
        return fault
    raise KernelLost(fault)


async def _outcome(kernel: Any, client: Any, seconds: float) -> str:
    deadline = time.monotonic() + seconds
    max_memory = MAX_MEMORY_FRACTION * psutil.virtual_memory().total
    while time.monotonic() < deadline:
        with suppress(queue.Empty):
            reply = (await client.get_shell_msg(timeout=0.1))["content"]
            is_error = reply["status"] == "error"
            return f"stopped with {reply['ename']}: {reply['evalue']}" if is_error else ""
        if (code := await kernel.provisioner.poll()) is not None:
            raise KernelLost(f"ended Python, with exit code {code}.")
        with suppress(psutil.NoSuchProcess):
            if psutil.Process(kernel.provisioner.pid).memory_info().rss > max_memory:
                raise KernelLost(f"was stopped at {max_memory / 1e9:.1f} GB of memory.")
    raise TimeoutError


@asynccontextmanager
async def _kernel(folder: Path) -> AsyncIterator[Callable[[str, float], Awaitable[str]]]:
    """A new kernel in ``folder``, as a function that runs a cell under a time limit."""
    paths = os.pathsep.join(str(Path(each).resolve()) for each in sys.path)
    own = {"RECON_KIT_FRAMES": "", "PYTHONPATH": paths, "IPYTHONDIR": str(folder.with_name("ipy"))}
    kernel = Kernel()
    await kernel.start_kernel(
        cwd=folder,
        env=os.environ | own | {"PYTHONSAFEPATH": "1"},
        extra_arguments=[
            "--InteractiveShellApp.ignore_cwd=True",
            "--IPKernelApp.capture_fd_output=False",
        ],
        **dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL),
    )
    client = kernel.client()  # it does not listen to the output, which counts for nothing
    try:
        yield partial(_execute, kernel, client)
    finally:
        await kernel.cleanup_resources()
        client.context.destroy(linger=0)
