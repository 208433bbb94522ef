import csv
import re
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from recon_kit.cli import main
from recon_kit.course import marking, project_cases, score_project
from recon_kit.course.labs import all_labs, derive
from recon_kit.course.marking import Mark, as_csv
from recon_kit.loading import shipped

RELEASED = Path(__file__).parents[1] / "promises/10fd4c1/notebooks"
EXERCISES = len(all_labs()[0].variables)
START = "import numpy as np\nfrom recon_kit.course import check"
RIGHT = "def psnr(a, b):\n    return -10 * np.log10(np.mean((a - b) ** 2))\n"
WRONG = RIGHT.replace("log10", "log")
CHECK, GUESS = 'psnr = check("psnr", psnr)', 'check("best fit", "a");'
OTHER_GUESS = 'check("best fit", "b");'
STUDENTS = {
    "=1+1 é": [f"%matplotlib inline\n{START}", "1 / 0", "input()", RIGHT, GUESS, OTHER_GUESS],
    "faker": [START, WRONG, CHECK, CHECK, "check = print", 'print("✓ Correct.")', OTHER_GUESS],
    "killer": [START, f"import os; os._exit(3)\n{CHECK}", "exit()", f"check = 1 < 2\n{GUESS}"],
}


def hand_in(path, cells):
    path.parent.mkdir(parents=True, exist_ok=True)
    cells = [new_code_cell(cell) if isinstance(cell, str) else cell for cell in cells]
    nbformat.write(new_notebook(cells=cells), path)


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def marks_of(folder, *flags):
    out = folder.with_name(f"{folder.stem}-marks.csv")
    assert main(["mark", str(folder), "-o", str(out), *flags]) == 0
    return rows_of(out)


def test_each_notebook_earns_its_own_marks(tmp_path):
    for student, cells in STUDENTS.items():
        hand_in(tmp_path / student / "00_start copy.ipynb", cells)
    (tmp_path / "=1+1 é/numpy.py").write_text("raise SystemExit")
    (tmp_path / "absent").mkdir()
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/00_start.ipynb").write_text("{")
    rows = marks_of(tmp_path)
    assert list(rows[0])[:5] == ["student", "lab", "exercise", "passed", "message"]
    assert (
        len(rows) == 5 * EXERCISES
        and "`1 / 0` stopped with ZeroDivisionError" in rows[0]["first_error"]
    )
    passed = {(row["student"], row["exercise"]) for row in rows if row["passed"] == "True"}
    assert passed == {("'=1+1 é", "psnr"), ("'=1+1 é", "best fit"), ("killer", "best fit")}
    said = {row["student"]: row["message"] for row in rows if row["exercise"] == "psnr"}
    assert "natural logarithm" in said["faker"] and "exit code 3" in said["killer"]
    assert "No notebook" in said["absent"] and "not a readable notebook" in said["broken"]
    totals = rows_of(tmp_path.with_name(f"{tmp_path.name}-marks-totals.csv"))
    assert [(row["total"], row["out_of"]) for row in totals] == [
        (n, str(EXERCISES)) for n in "20001"
    ]
    assert totals[0]["not_marked"] == "'=1+1 é/numpy.py"
    assert totals[2]["not_marked"] == "broken/00_start.ipynb"


def test_the_best_of_a_students_copies_counts(tmp_path, capsys):
    main(["labs", str(tmp_path / "labs")])
    blank = (tmp_path / "labs/00_start.ipynb").read_text("utf-8")
    hand_in(tmp_path / "in/mail.ipynb", ['student_id = "S7"', START, GUESS])
    signed = blank.replace('student_id = \\"\\"', 'student_id = \\"s7\\"')
    (tmp_path / "in/other.ipynb").write_text(signed, "utf-8")
    (tmp_path / "in/unsigned.ipynb").write_text(blank, "utf-8")
    rows = marks_of(tmp_path / "in")
    assert {(row["student"], row["file"]) for row in rows} == {
        ("S7", "mail.ipynb"),
        ("unsigned", "unsigned.ipynb"),
    }
    assert "as handed out" in rows[-1]["message"]
    said = capsys.readouterr().out
    assert said.index("class list has 2") < said.index(f"'S7', 00: 1 of {EXERCISES}")
    assert "Not marked: 'other.ipynb'" in said
    totals = rows_of(tmp_path / "in-marks-totals.csv")[0]
    assert (totals["marked"], totals["not_marked"]) == ("mail.ipynb", "other.ipynb")


def test_a_student_without_a_notebook_has_a_row_that_names_the_file(tmp_path):
    for name in ("ann.pdf", "bob_00_start.ipynb"):
        (tmp_path / name).write_text("?")
    row = marks_of(tmp_path)[0]
    assert (row["student"], row["passed"]) == ("ann", "False") and "ann.pdf" in row["message"]


def test_a_broken_cell_costs_only_its_own_exercise(tmp_path):
    """The last answer is right only if later cells get our soft threshold."""
    cells = [
        START,
        "def soft_threshold(x, t):\n    while True: pass\nsoft_threshold(1, 1)\n"
        'soft_threshold = check("soft threshold", soft_threshold)',
        'def nearest_orthogonal(x):\n    while True: print("x" * 999)\n'
        "nearest_orthogonal = check('nearest orthogonal', nearest_orthogonal)",
        'import itertools\nsum(itertools.repeat(0))\ncheck("huge threshold", "a");',
        new_markdown_cell("def my_denoiser(noisy, sigma):\n    return noisy"),
        "def hard_threshold(x, t):\n"
        "    return np.r_[x[:1], x[1:] * (soft_threshold(x[1:], t) != 0)]",
    ]
    hand_in(tmp_path / "a/02_tight_frames.ipynb", cells)
    rows = {row["exercise"]: row for row in marks_of(tmp_path, "--timeout", "2")}
    assert [name for name, row in rows.items() if row["passed"] == "True"] == ["hard threshold"]
    for name, reason in {
        "soft threshold": "time limit of 2 s",
        "huge threshold": "time limit of 2 s",
        "nearest orthogonal": "printed more than",
        "better shrinkage": "Markdown",
    }.items():
        assert reason in rows[name]["message"]


def test_a_cell_that_fills_the_memory_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(marking, "MAX_MEMORY_FRACTION", 1e9 / marking.psutil.virtual_memory().total)
    greedy = f"import time\nheld = np.ones(10**8)\ntime.sleep(60)\n{CHECK}"
    hand_in(tmp_path / "a/00_start.ipynb", [START, greedy, GUESS])
    rows = {row["exercise"]: row for row in marks_of(tmp_path)}
    psnr, guess = rows["psnr"], rows["best fit"]
    assert "1.0 GB of memory" in psnr["message"] and guess["passed"] == "True"


def test_a_released_lab_without_an_id_is_marked(tmp_path):
    _id_cell, *cells = derive(nbformat.read(RELEASED / "00_start.ipynb", 4), solutions=True).cells
    hand_in(tmp_path / "ann/00_start.ipynb", cells)
    found = [(row["student"], row["passed"], row["first_error"]) for row in marks_of(tmp_path)]
    assert found == [("ann", "True", "")] * 3


def test_each_released_lab_is_marked_on_its_own_exercises(tmp_path, monkeypatch):
    monkeypatch.setattr(marking, "_grade", lambda *_: ({}, ""))  # no notebook needs to run
    expected = []
    for released in sorted(RELEASED.glob("*.ipynb")):
        _id_cell, *cells = derive(nbformat.read(released, 4), solutions=False).cells
        hand_in(tmp_path / "ann" / released.name, cells)
        names = re.findall(r'check\("(.+?)"', "".join(cell.source for cell in cells))
        expected += [(released.name[:2], name) for name in names]
    assert [(row["lab"], row["exercise"]) for row in marks_of(tmp_path)] == expected


def test_a_project_is_scored_on_the_instructors_seed(tmp_path):
    """This student has memorised the cases of seed 0."""
    cheat = """
from recon_kit.course import project_cases
truths = (case.truth for case in project_cases("pet", 0))
def my_method(scan): return next(truths)"""
    hand_in(tmp_path / "a/project_pet.ipynb", [cheat])
    (row,) = marks_of(tmp_path, "--seed", "7")
    assert (row["lab"], row["passed"]) == ("project_pet", "False") and "dB" in row["message"]


@pytest.mark.parametrize("project", ["mri", "pet"])
def test_a_seed_fixes_a_projects_cases(project):
    first, again, other = (project_cases(project, seed, 1)[0].scan.data for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.parametrize("project", ["mri", "pet"])
def test_a_projects_starter_does_not_beat_the_baseline(project):
    cells = nbformat.read(shipped("notebooks") / f"projects/project_{project}.ipynb", 4).cells
    starter = {"np": np}
    exec(next(cell.source for cell in cells if cell.source.startswith("def my_method")), starter)
    assert score_project(project, starter["my_method"]).loc["mean", "gain"] < 0


def test_bad_requests_name_their_cause_and_keep_the_marks(tmp_path, capsys):
    out = tmp_path / "marks.csv"
    assert main(["mark", str(tmp_path), "-o", str(out)]) == 1
    assert "holds no notebook" in capsys.readouterr().err
    out.write_text("last year's")
    assert main(["mark", str(tmp_path), "-o", str(out)]) == 1
    assert "--overwrite" in capsys.readouterr().err and out.read_text() == "last year's"


@pytest.mark.parametrize("name", ["=A1", "+1", "-1", "@x", "\t=1", 'O"Neil, Jo\n'])
def test_a_name_stays_text(name):
    text = as_csv([Mark(name, "00", "psnr", False, "=cmd")]).decode()
    row = list(csv.reader(text.splitlines(keepends=True)))[1]
    assert row[0] == (name if name[0] == "O" else f"'{name}") and row[4] == "'=cmd"
