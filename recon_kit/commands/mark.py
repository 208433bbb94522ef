"""Mark students' notebooks. This runs their code, with all your rights."""

import sys
from argparse import ArgumentParser
from pathlib import Path

from recon_kit.arrays import check_count, check_number
from recon_kit.atomic import write_atomically


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="holds <student>/NN_….ipynb")
    add("-o", "--out", type=Path, default=Path("marks.csv"), help="default: marks.csv")
    add("--timeout", type=float, default=600, metavar="SECONDS", help="for each notebook: 600")
    add("--seed", type=int, default=1, help="of the projects' cases; keep yours to yourself")
    add("--overwrite", action="store_true", help="replace an existing table of marks")


def run(folder: Path, out: Path, timeout: float, seed: int, overwrite: bool) -> int:
    from recon_kit.course.marking import Mark, as_csv, mark_folder

    check_number(timeout, "--timeout", positive=True)
    check_count(seed, "--seed", 0)
    if out.exists() and not (overwrite and out.is_file()):
        raise ValueError(f"{out} exists. Name another file, or pass --overwrite.")
    print("This runs the students' code on this machine, with all your rights.", file=sys.stderr)
    marks: list[Mark] = []
    for rows in mark_folder(folder, timeout, seed):
        marks += rows
        write_atomically(out, as_csv(marks))  # an interruption keeps what is done
        passed = sum(row.passed for row in rows)
        print(f"{rows[0].student!r}, {rows[0].lab}: {passed} of {len(rows)}", flush=True)
    print(f"Wrote {out}")
    return 0
