"""Check a quick report, or run the students' copies and the notebooks of each release.

check_course.py report REPORT
check_course.py lessons CLAIMED COLAB LABS [RELEASED ...]

COLAB holds the packages of colab.txt. Processes that share the folder CLAIMED share the work.
"""

import json
import os
import re
import sys
from pathlib import Path

import nbformat
import pandas as pd
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
WIDGET = "application/vnd.jupyter.widget-view+json"
TABLES = [f"wu2024-{name}" for name in ("table1", "table1-15-lines", "table2", "rician", "anova")]
TABLES += ["wu2024-generality", "choi2018-table1", "ding2020-tables1-2", "ding2020-table6"]
TABLES += ["liu2018-table1", "liu2018-table2", "every-method", "wu2024-frame"]
TABLES += ["wu2024-tuning-mri", "wu2024-tuning-pet", "choi2018-tuning"]
FIGURES = {
    "wu2024": [f"{number:02}" for number in range(1, 16)],
    "choi2018": range(1, 10),
    "ding2020": [f"{number:02}" for number in range(1, 15) if number not in (8, 11)],  # are tables
    "liu2018": (1, 2),
}


def verdicts(notebook: nbformat.NotebookNode) -> list[str]:
    """What each exercise printed."""
    exercises = [cell for cell in notebook.cells if "exercise" in cell.metadata.get("tags", [])]
    return ["".join(output.get("text", "") for output in cell.outputs) for cell in exercises]


def check_report(report: Path) -> None:
    for paper, numbers in FIGURES.items():
        for name in (f"{paper}-figure{number}" for number in numbers):
            assert list(report.glob(f"figures/{name}*.png")), f"no {name}"
    for name in TABLES:
        assert len(pd.read_csv(report / f"tables/{name}.csv")), f"{name} is empty"
    for name in ("claims", "questions"):
        measured = pd.read_csv(report / f"tables/{name}.csv")["measured"]
        assert not measured.str.contains("has not been made").any(), "a claim lacks its table"
    for path in report.glob("notebooks/*.ipynb"):
        assert all("✓" in text for text in verdicts(nbformat.read(path, 4))), path
    for page in (page for page in report.rglob("*.html") if "_static" not in page.parts):
        text = re.sub(r'<a [^>]*href="https://', "", page.read_text("utf-8"))  # loads nothing
        for link in re.findall(r'(?:href|src)="(?!data:)([^"#?]+)', text):
            assert (page.parent / link).exists(), f"{page} needs {link}, which is not offline"


def run_script(client: NotebookClient, source: str) -> nbformat.NotebookNode:
    """Run ``source`` in the client's kernel, and leave the notebook as it is."""
    client.nb.cells.append(nbformat.v4.new_code_cell(source))
    client.execute_cell(client.nb.cells[-1], len(client.nb.cells) - 1)
    return client.nb.cells.pop()


def in_own_module(script: str) -> str:
    """An expression that runs a script of this folder without touching the lab's variables."""
    return f"(__import__('sys').path.append({str(HERE)!r}) or __import__({script!r}))"


def shown(cell: nbformat.NotebookNode) -> list[str]:
    """A cell's text and pictures, without times and without the names of widgets."""
    parts = ["".join(output.text for output in cell.outputs if output.get("name") == "stdout")]
    for data in (output.data for output in cell.outputs if "data" in output):
        parts += [data[kind] for kind in ("text/plain", "text/html", "image/png") if kind in data]
    return [re.sub(r"saved-\w+|[\d.]+ (m?s|seconds)\b", "", part) for part in parts]


def run_twice(client: NotebookClient, last: str = "") -> list[str]:
    """Run all cells, and the code ``last``. Returns the cells whose output then differs."""
    run_script(client, f"_cells_to_repeat = {in_own_module('watch_cells')}.worth_running_again")
    for number, cell in enumerate(client.nb.cells):
        client.execute_cell(cell, number)
    printed = run_script(client, "print(__import__('json').dumps(_cells_to_repeat()))").outputs
    sources = json.loads("".join(output.text for output in printed))
    run_script(client, last)
    # Backwards, or an earlier cell would restore a variable that a later one has replaced.
    again = [cell for cell in reversed(client.nb.cells) if cell.source in sources]
    return [cell.source for cell in again if shown(run_script(client, cell.source)) != shown(cell)]


def run_undone(lab: Path, colab: Path) -> None:
    """In Colab's kernel, as a user who then uses every widget and runs cells again."""
    notebook = nbformat.read(lab, 4)
    client = NotebookClient(notebook, resources={"metadata": {"path": lab.parent}})
    folders = [str(colab.resolve()), os.environ["PYTHONPATH"]]
    own = {"PYTHONPATH": os.pathsep.join(folders), "PYDEVD_DISABLE_FILE_VALIDATION": "1"}
    with client.setup_kernel(env=os.environ | own):
        client.kc.allow_stdin = True
        changed = run_twice(client, in_own_module("use_widgets"))
    assert not changed, f"In {lab.name}, these cells give another output the second time: {changed}"
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    has_widget = any(WIDGET in output.get("data", {}) for output in outputs)
    assert has_widget or lab.parent.name == "projects", f"{lab} shows no widget"
    assert all("Not done yet" in text for text in verdicts(notebook)), lab
    print(f"The student's {lab.name} runs, its widgets work, and its cells repeat.", flush=True)


def run_released(lesson: Path) -> None:
    notebook = nbformat.read(lesson, 4)
    NotebookClient(notebook).execute()
    assert all("✓" in text for text in verdicts(notebook)), lesson
    print(f"{lesson.as_posix().partition('/promises/')[2]} runs unchanged.", flush=True)


def code_of(notebook: Path) -> tuple[str, ...]:
    cells = nbformat.read(notebook, 4).cells
    return tuple(cell.source for cell in cells if cell.cell_type == "code")


def distinct_notebooks(releases: tuple[Path, ...]) -> list[Path]:
    """The released notebooks, except those whose code another notebook of this run repeats."""
    today = Path(__file__).parents[1] / "notebooks"
    # `reproduce` runs today's labs and papers, and the projects are among the students' copies.
    first_with = {code_of(path): path for path in today.rglob("*.ipynb")}
    released = [path for release in releases for path in sorted(release.rglob("*.ipynb"))]
    distinct = [path for path in released if first_with.setdefault(code_of(path), path) == path]
    print(f"{len(released) - len(distinct)} released notebooks have the same code as another.")
    # The papers' notebooks go last, when `reproduce` has put most of their cases in the cache.
    return sorted(distinct, key=lambda path: path.parent.name == "papers")


def run_lessons(claimed: Path, colab: Path, labs: Path, *releases: Path) -> None:
    assert releases and all(any(at.glob("*.ipynb")) for at in (labs, *releases)), "no notebooks"
    # `reproduce` runs the guide, and the tests run each cell to copy.
    copies = sorted(path for path in labs.rglob("*.ipynb") if path.parent.name != "guides")
    for number, lesson in enumerate(copies + distinct_notebooks(releases)):
        try:
            (claimed / str(number)).mkdir(parents=True)
        except FileExistsError:
            continue
        if lesson not in copies:
            run_released(lesson)
        else:
            run_undone(lesson, colab)


if __name__ == "__main__":
    {"report": check_report, "lessons": run_lessons}[sys.argv[1]](*map(Path, sys.argv[2:]))
