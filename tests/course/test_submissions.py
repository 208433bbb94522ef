"""Nobody is merged, split or left out. No notebook runs in these tests."""

import os
import shutil
import sys
import zipfile

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from recon_kit.cli import main
from recon_kit.course.labs import all_labs, student_id
from recon_kit.course.submissions import MOODLE, class_list, read_roster

LABS, A, B = all_labs(), "00_start.ipynb", "01_forward_models.ipynb"
ATTEMPT = "attempt_2026-01-31-12-00-0"
pytestmark = pytest.mark.filterwarnings("ignore:.*work of several students")

# Each student's files. An id in a notebook follows its name, after a colon.
CLASSES = {
    "one more folder": {"a": [f"all/a/{A}"], "b": [f"all/b/{B}"], "c": ["all/c/work.pdf"]},
    "two more, and an index": {"a": [f"x/y/a/{A}"], "b": [f"x/y/b/{A}"], "index": ["index.html"]},
    "loose in one more folder": {"a_00_start": [f"all/a_{A}"], "b": ["all/b.ipynb", "all/b.pdf"]},
    "a folder named like Canvas": {"a": [f"2026_101_x/a/{A}"], "b": [f"2026_101_x/b/{A}"]},
    "a class of one": {"a": [f"a/{A}", f"a/{B}", "a/data/x.npy"]},
    "two copies in a folder": {"a": [f"a/{A}", "a/00_start (1).ipynb"], "b": [f"b/x/{A}", f"b/y/{B}"]},
    "sections": {"s1/a": [f"s1/a/{A}"], "s2/a": [f"s2/a/{A}"], "b": [f"s1/b/{A}"], "c_00_start": [f"s2/c_{A}"]},
    "sections with the handout": {"00_start": [f"s/{A}"], **{n: [f"s/{n}/{A}"] for n in "ab"}, "c": [f"c/{A}"]},
    "a folder for each lab": {"a": [f"0/a/{A}", f"1/a/{B}"], "b": [f"0/b/{A}", f"1/b/{B}"]},
    "a class beside a straggler": {**{n: [f"all/{n}/{A}"] for n in "abc"}, "d": [f"d/{A}"]},
    "two attempts": {"1": [f"a/first/{A}:1", f"a/second/{A}:1", "a/x.pdf"], "b": [f"b/{A}"]},
    "two attempts, or two people": {"x": [f"a/x/{A}"], "y": [f"a/y/{A}"], "b": [f"b/{A}"]},
    "downloads": {"00_start": [A], "00_start (1)": ["00_start (1).ipynb"]},
    "downloads in one more folder": {"00_start": [f"all/{A}"], "00_start (1)": ["all/00_start (1).ipynb"]},
    "names that end alike": {f"0_{n}_{ATTEMPT}0_00_start": [f"0_{n}_{ATTEMPT}0_{A}"] for n in ("a_x", "b_x")},
    "Canvas": {
        "de_la_cruz_12": [f"de_la_cruz_12_901_{A}", f"de_la_cruz_LATE_12_902_{B}"],
        "anon_Ab3xY": [f"anon_Ab3xY_903_{A}", "anon_Ab3xY_904_report.pdf"],
        "13": [f"13_905_{A}", "13_text.html"],
    },
    "like Canvas": {n: [n] for n in (f"me_1_2026_a_{A}", f"me_1_2026_b_{B}", f"hw_1_101_{A}", f"hw_1_102_{A}")},
    "Moodle": {
        "Bo Li_7": [f"Bo Li_7_assignsubmission_file_/{A}", "Bo Li_7_assignsubmission_onlinetext_/x.html"],
        "Bo Li_8": [f"Bo Li_8_assignsubmission_file_{A}", f"Bo Li_8_assignsubmission_file_{B}"],
    },
    "ids": {"S1": [f"a/{A}:S1", "a/report.pdf", f"late_{B}:s1"], "s2": [f"b/{A}:s2", f"b/{B}"]},
    "ids in one folder": {"1": [f"all/{A}:1"], "2": ["all/00_start (1).ipynb:2"]},
    "ids under names like Canvas's": {"a": [f"hw_1_101_{A}:a"], "b": [f"hw_1_102_{B}:b"]},
    "a copied id": {"a": [f"a/{A}:1"], "b": [f"b/{A}:1"]},
    "a mistyped id on Moodle": {"A_7": [f"A_7_assignsubmission_file/{n}" for n in (f"{A}:12", f"{B}:21")]},
}  # fmt: skip


def write(folder, *files):
    for name, _, student in (file.partition(":") for file in files):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        cell = new_code_cell(f'student_id = "{student}"')
        (folder / name).write_text(nbformat.writes(new_notebook(cells=[cell])))
    return folder


def found_in(source, name_pattern=MOODLE):
    students = class_list(source, source.parent, LABS, {}, [], name_pattern)
    return {name: sorted(file.name for file in each.files) for name, each in students.items()}


@pytest.mark.parametrize("is_zipped", [False, True])
@pytest.mark.parametrize("case", CLASSES)
def test_each_file_goes_to_its_student(tmp_path, case, is_zipped):
    source = write(tmp_path / "in", *(file for files in CLASSES[case].values() for file in files))
    if is_zipped:
        source = tmp_path / shutil.make_archive(str(tmp_path / "export (1)"), "zip", source)
    expected = {n: sorted(f.partition(":")[0] for f in files) for n, files in CLASSES[case].items()}
    assert found_in(source) == expected


def test_the_instructors_pattern_names_the_students_of_any_platform(tmp_path, capsys):
    files = {
        "a_x": [f"0_a_x_{ATTEMPT}0.txt", f"0_a_x_{ATTEMPT}0_{A}", f"0_a_x_{ATTEMPT}1_{A}"],
        "b_x": [f"0_b_x_{ATTEMPT}0_{A}"],
    }
    source = write(tmp_path / "in", *files["a_x"], *files["b_x"])
    assert found_in(source, "_(.+)_attempt_") == files
    command = ["mark", str(source), "--list", "--name-pattern"]
    assert main([*command, "_(.+)_attempt_"]) == 0 and "2 students" in capsys.readouterr().out
    for wrong in ("(", "attempt"):
        assert main([*command, wrong]) == 1 and "one group" in capsys.readouterr().err


def test_copies_that_are_taken_as_attempts_get_a_note(tmp_path):
    source = write(tmp_path / "in", f"a/{A}", f"a/my_{A}", f"b/{A}")
    students = class_list(source, tmp_path, LABS, {}, [])
    assert "attempts" in students["a"].notes[0] and not students["b"].notes


def test_zip_files_are_opened_and_hidden_files_are_not(tmp_path):
    source = write(tmp_path / "in", f"a/{A}", f"__MACOSX/{A}", f"a/.ipynb_checkpoints/{A}", "c.zip")
    with zipfile.ZipFile(source / "b.zip", "w") as archive:
        archive.write(source / "a" / A, f"work/{A}")
    assert found_in(source) == {"a": [f"a/{A}"], "b": [f"b.zip/work/{A}"], "c": ["c.zip"]}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_names_in_latin_1_stay_apart(tmp_path):
    files = [os.fsdecode(f"{name}/{A}".encode("latin-1")) for name in ("René", "Renè")]
    assert set(found_in(write(tmp_path / "in", *files))) == {"René", "Renè"}


@pytest.mark.parametrize("typed", ['"007"', "007", "' 007 '  # mine", "“007”", '""007', '"007"\r'])
def test_an_id_is_read_however_it_is_typed(typed):
    cells = [new_code_cell('student_id = ""'), new_markdown_cell(f"student_id = {typed}")]
    assert student_id(cells) == "007"


def test_our_own_text_is_never_taken_for_an_answer_or_an_id():
    for lab in LABS:
        texts = [new_markdown_cell(f"{c.source} ") for c in lab.handed_out if c.cell_type != "code"]
        assert not any(lab.is_answered_in_text(name, texts) for name in lab.variables)
        assert student_id(lab.handed_out) == ""


def test_a_roster_adds_the_absent_and_settles_doubts(tmp_path, capsys):
    files = [f"x/{A}:s1", f"y/{A}:typo", f"s3/one/{A}", f"s3/two/{A}", f"z/{A}:guest"]
    source, roster = write(tmp_path / "in", *files), tmp_path / "in/class.csv"
    roster.write_text("name,id,alias\nAnn,S1,\nBo,S2,typo\nCy,S3,\nDi,S4,\n")
    out = tmp_path / "marks.csv"
    assert main(["mark", str(source), "--roster", str(roster), "--list", "-o", str(out)]) == 0
    students = [line.strip() for line in capsys.readouterr().out.splitlines() if line[2] == "'"]
    absent, guest = "'S4' Nothing was handed in.", "'guest' Not on the roster."
    assert students == ["'S1'", "'S2'", "'S3'", absent, guest] and not out.exists()


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("007;\n\nÉ1\n", ""),
        ('\ufeffName,Student ID\r\n"Li, Bo", 007\r\n"A\nB",É1\r\n,\r\n', ""),
        ("Imaging, spring\n\nID;Name\n007;Li, Bo\nÉ1;Ann\n", ""),
        ("id\tLogin\n1\t007\n2\tÉ1", "login"),
    ],
)
def test_a_roster_is_read_as_spreadsheets_save_it(tmp_path, text, column):
    (tmp_path / "roster.csv").write_bytes(text.encode())
    assert read_roster(tmp_path / "roster.csv", column) == {"007": "007", "é1": "É1"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"name,login\nAnn,a1", "--roster-column"),
        (b"Spring term\n7", "no column headed 'id'"),
        (b"name,id\nLi, Bo,7", "Line 2 .* more cells"),
        (b"name,id\nAnn,7\nBo,7", "Line 3 .* repeats '7'"),
        ("id\nÉ1".encode("cp1252"), "UTF-8"),
        ("id\n7".encode("utf-16"), "UTF-8"),
        (b"id\n", "no student"),
    ],
)
def test_a_doubtful_roster_is_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "roster.csv").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_roster(tmp_path / "roster.csv")
