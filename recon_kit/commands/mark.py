"""Mark students' notebooks. This runs their code, with all your rights."""

import sys
from argparse import ArgumentParser
from itertools import count
from pathlib import Path

from recon_kit.arrays import check_count, check_number
from recon_kit.atomic import write_atomically


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="a folder or zip file of what was handed in")
    add("-o", "--out", type=Path, default=Path("marks.csv"), help="default: marks.csv")
    add("--timeout", type=float, default=600, metavar="SECONDS", help="for each notebook: 600")
    add("--seed", type=int, default=1, help="of the projects' cases; keep it secret")
    add("--overwrite", action="store_true", help="replace an existing table of marks")


def run(folder: Path, out: Path, timeout: float, seed: int, overwrite: bool) -> int:
    from recon_kit.course.marking import Mark, NotMarked, as_csv, mark_folder, totals_csv

    check_number(timeout, "--timeout", positive=True)
    check_count(seed, "--seed", 0)
    if out.exists() and not (overwrite and out.is_file()):
        raise ValueError(f"{out} exists. Name another file, or pass --overwrite.")
    print("This runs the students' code on this machine, with all your rights.", file=sys.stderr)
    names = (out.with_stem(f"{out.stem}-totals{f'-{n}' if n > 1 else ''}") for n in count(1))
    totals = next(path for path in names if overwrite or not path.exists())
    marks: list[Mark] = []
    left_out: list[NotMarked] = []
    for found in mark_folder(folder, timeout, seed):
        if isinstance(found, NotMarked):
            left_out.append(found)
            print(f"Not marked: {found.file!r}, because {found.reason}.")
        else:
            marks += found
            first, passed = found[0], sum(mark.passed for mark in found)
            source = f"from {first.file!r}" if first.file else "not handed in"
            print(f"{first.student!r}, {first.lab}: {passed} of {len(found)}, {source}", flush=True)
            if first.first_error:
                print(f"  Its first error: {first.first_error!r}")
        if marks:  # an interruption keeps what is done
            write_atomically(out, as_csv(marks))
            write_atomically(totals, totals_csv(marks, left_out))
    print(f"Wrote {out} and {totals}")
    return 0
