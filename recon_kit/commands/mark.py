"""Mark students' notebooks. This runs their code, with all your rights."""

import re
import sys
import tempfile
from argparse import ArgumentParser
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

from recon_kit.arrays import check_count, check_number
from recon_kit.atomic import check_writable, write_atomically

if TYPE_CHECKING:
    from recon_kit.course.marking import Mark
    from recon_kit.course.submissions import Student


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a folder or zip file of what was handed in")
    add("-o", "--out", type=Path, default=Path("marks.csv"), help="default: marks.csv")
    add("--list", action="store_true", dest="only_list", help="print the class list, and stop")
    add("--roster", type=Path, metavar="CSV", help="the ids of all students in the class")
    add("--roster-column", default="", metavar="HEADING", help="the roster's column of ids")
    add("--name-pattern", metavar="REGEX", help="its group is the student in a file's name")
    add("--timeout", type=float, default=600, metavar="SECONDS", help="for each cell: 600")
    add("--seed", type=int, default=1, help="of the projects' cases; keep it secret")
    add("--overwrite", action="store_true", help="replace an existing table of marks")


def run(
    folder: Path,
    out: Path,
    only_list: bool,
    roster: Path | None,
    roster_column: str,
    name_pattern: str | None,
    timeout: float,
    seed: int,
    overwrite: bool,
) -> int:
    from recon_kit.course.labs import all_labs
    from recon_kit.course.marking import as_csv, mark_class, totals_csv
    from recon_kit.course.submissions import MOODLE, class_list, read_roster

    check_number(timeout, "--timeout", positive=True)
    check_count(seed, "--seed", 0)
    pattern = _checked_pattern(name_pattern or MOODLE)
    if out.exists() and not (only_list or (overwrite and out.is_file())):
        raise ValueError(f"{out} exists. Name another file, or pass --overwrite.")
    names = (out.with_stem(f"{out.stem}-totals{f'-{n}' if n > 1 else ''}") for n in count(1))
    totals = next(path for path in names if overwrite or not path.exists())
    enrolled = read_roster(roster, roster_column) if roster else {}
    own_files = [path for path in (out, totals, roster) if path]
    labs = all_labs()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        students = class_list(folder, Path(scratch), labs, enrolled, own_files, pattern)
        _print_class(students)
        if only_list:
            return 0
        check_writable(out)
        print("This runs the students' code here, with all your rights.", file=sys.stderr)
        marks: list[Mark] = []
        for found in mark_class(students, labs, timeout, seed):
            marks += found
            _print_marks(found)
            for file in students[found[0].student].files:
                if file.lab and file.lab.name == found[0].lab and file.name != found[0].file:
                    print(f"  Not marked: {file.name!r}, because another copy scored as well.")
            # Written after each notebook, so that an interruption keeps what is done.
            write_atomically(out, as_csv(marks))
            write_atomically(totals, totals_csv(marks, students))
    print(f"Wrote {out} and {totals}")
    return 0


def _checked_pattern(pattern: str) -> str:
    with suppress(re.error):
        if re.compile(pattern).groups == 1:
            return pattern
    raise ValueError("--name-pattern must be a regular expression with one group, as in '^(.+?)_'.")


def _print_class(students: "dict[str, Student]") -> None:
    print(f"The class list has {len(students)} student{'s' * (len(students) > 1)}:")
    for name, student in students.items():
        print(f"  {name!r}", *student.notes, *([] if student.files else ["Nothing was handed in."]))
        for file in student.files:
            if file.lab and not file.fault:
                print(f"    Lab {file.lab.name}: {file.name!r}")
            else:
                print(f"    Not marked: {file.name!r}, because {file.fault}")
    sys.stdout.flush()


def _print_marks(marks: "list[Mark]") -> None:
    first, passed = marks[0], sum(mark.passed for mark in marks)
    source = f"from {first.file!r}" if first.file else "not handed in"
    print(f"{first.student!r}, {first.lab}: {passed} of {len(marks)}, {source}", flush=True)
    if first.first_error:
        print(f"  Its first error: {first.first_error!r}")
