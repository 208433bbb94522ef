import csv
import os
import shutil
import sys
import zipfile

import nbformat
import numpy as np
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from recon_kit.cli import main
from recon_kit.course import project_cases, score_project
from recon_kit.course.marking import Mark, as_csv
from recon_kit.loading import shipped

START = "import numpy as np\nfrom recon_kit.course import check"
RIGHT = "def psnr(a, b):\n    return -10 * np.log10(np.mean((a - b) ** 2))\n"
WRONG = RIGHT.replace("log10", "log")
CHECK, GUESS = 'psnr = check("psnr", psnr)', 'check("best fit", "a");'
OTHER_GUESS = 'check("best fit", "b");'
STUDENTS = {
    "=1+1 é": [f"%matplotlib inline\n{START}", "1 / 0", "input()", RIGHT, GUESS, OTHER_GUESS],
    "faker": [START, WRONG, CHECK, CHECK, "check = print", 'print("✓ Correct.")', GUESS],
    "endless": [START, GUESS, "while True: print('x' * 999)", RIGHT, CHECK],
    "killer": [START, GUESS, "import os; os._exit(3)"],
}


def hand_in(path, cells):
    path.parent.mkdir(parents=True, exist_ok=True)
    nbformat.write(new_notebook(cells=list(map(new_code_cell, cells))), path)


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def marks_of(folder, *flags):
    out = folder.with_name(f"{folder.stem}-marks.csv")
    assert main(["mark", str(folder), "-o", str(out), *flags]) == 0
    return rows_of(out)


def test_each_notebook_earns_its_own_marks(tmp_path):
    for student, cells in STUDENTS.items():
        if student != "endless":
            hand_in(tmp_path / student / "00_start copy.ipynb", cells)
    (tmp_path / "=1+1 é/numpy.py").write_text("raise SystemExit")
    (tmp_path / "absent").mkdir()
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/00_start.ipynb").write_text("{")
    rows = marks_of(tmp_path)
    assert list(rows[0])[:5] == ["student", "lab", "exercise", "passed", "message"]
    assert len(rows) == 15 and "`1 / 0` stopped with ZeroDivisionError" in rows[0]["first_error"]
    passed = {(row["student"], row["exercise"]) for row in rows if row["passed"] == "True"}
    assert passed == {("'=1+1 é", "psnr"), ("'=1+1 é", "best fit"), ("killer", "best fit")}
    said = {row["student"]: row["message"] for row in rows if row["exercise"] == "psnr"}
    assert "natural logarithm" in said["faker"] and "exit code 3" in said["killer"]
    assert "No notebook" in said["absent"] and "not a readable notebook" in said["broken"]
    totals = rows_of(tmp_path.with_name(f"{tmp_path.name}-marks-totals.csv"))
    assert [(row["total"], row["out_of"]) for row in totals] == [(n, "3") for n in "20001"]
    assert totals[0]["not_marked"] == "'=1+1 é/numpy.py"


@pytest.fixture(scope="module")
def untouched(tmp_path_factory):
    """Lab 00 as it is handed out, which marking knows without running it."""
    folder = tmp_path_factory.mktemp("handout")
    main(["labs", str(folder)])
    return folder / "00_start.ipynb"


@pytest.mark.parametrize("zipped", [False, True])
def test_notebooks_are_found_as_platforms_export_them(tmp_path, untouched, capsys, zipped):
    files = {
        "ann": "ann/labs/00_start.ipynb",
        "Bo Li_17_assignsubmission_file_": "Bo Li_17_assignsubmission_file_/my homework.ipynb",
        "cruzeva_123": "cruzeva_LATE_123_4567_00_start-1.ipynb",
        "dkim": "Lab 0_dkim_attempt_2026-01-31-12-00-00_00_start.ipynb",
        "eli": "eli_00_start (1).ipynb",
    }
    folder = tmp_path / "export"
    for name in [*files.values(), "__MACOSX/00_start.ipynb", "ann/.ipynb_checkpoints/00_a.ipynb"]:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(untouched, folder / name)
    with zipfile.ZipFile(folder / "fay.zip", "w") as archive:
        archive.write(untouched, "work/fay_00_start.ipynb")
    hand_in(folder / "ann/notes.ipynb", ["1 + 1"])
    for name in ("gus.zip", "index.html"):
        (folder / name).write_text("?")
    if zipped:
        folder = tmp_path / shutil.make_archive(str(folder), "zip", tmp_path, "export")
    found = {row["student"]: row["file"] for row in marks_of(folder)}
    assert found == files | {"fay": "fay.zip/work/fay_00_start.ipynb", "gus": ""}
    left_out = [line for line in capsys.readouterr().out.splitlines() if "Not marked" in line]
    assert [line.split("'")[1] for line in left_out] == ["ann/notes.ipynb", "gus.zip", "index.html"]


def test_the_best_of_several_copies_counts(tmp_path, untouched, capsys):
    hand_in(tmp_path / "a/00_start (1).ipynb", [START, GUESS])
    shutil.copy(untouched, tmp_path / "a")
    rows = marks_of(tmp_path)
    assert {row["file"] for row in rows if row["passed"] == "True"} == {"a/00_start (1).ipynb"}
    assert "Not marked: 'a/00_start.ipynb'" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_in_latin_1_stay_apart(tmp_path, untouched):
    for name in ("René", "Renè"):
        folder = tmp_path / os.fsdecode(name.encode("latin-1"))
        folder.mkdir()
        shutil.copy(untouched, folder)
    assert {row["student"] for row in marks_of(tmp_path)} == {"René", "Renè"}


def test_an_endless_notebook_is_stopped(tmp_path):
    hand_in(tmp_path / "a/00_start.ipynb", STUDENTS["endless"])
    (row,) = [row for row in marks_of(tmp_path, "--timeout", "10") if row["exercise"] == "psnr"]
    assert row["passed"] == "False" and "time limit of 10 s" in row["message"]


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
