"""Recompute a few full-size rows of Tables 1 and 2, and fail if results/ has gone stale.

python -m benchmarks.spot_check [COMMIT]

The commit's hash chooses the rows, so a failure repeats, and over many commits all rows are tried.
"""

import json
import os
import random
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

import recon_kit as rk
from recon_kit.papers.wu2024.experiments import mri_sets, pet_sets
from recon_kit.study.benchmark import Case
from recon_kit.study.runner import Job, compute

RESULTS = Path(__file__).parents[1] / "results"
TABLES = {"wu2024-table1.csv": mri_sets, "wu2024-table2.csv": pet_sets}
ROWS = 3  # of each table
TOLERANCE = 0.1  # dB


def stale_rows(table: pd.DataFrame, cases: Mapping[str, Case], commit: str) -> list[str]:
    """Which of the rows that ``commit`` chooses come out otherwise today. No cache is used."""
    rows = table.dropna(subset="settings").to_dict("records")
    stale = []
    for row in random.Random(commit).sample(rows, ROWS):
        job = Job(cases[row["image"]], json.loads(row["settings"]))
        found = rk.psnr(compute(job).image, job.case.truth)
        line = f"{row['image']}, {row['method']}: {found:.3f} dB, recorded as {row['psnr']:.3f}"
        print(line, flush=True)
        if not abs(found - row["psnr"]) <= TOLERANCE:
            stale.append(line)
    return stale


def main(commit: str) -> None:
    provenance = json.loads((RESULTS / "provenance.json").read_text(encoding="utf-8"))
    stale = []
    for name, make_sets in TABLES.items():
        os.environ["RECON_KIT_FLOAT32"] = str(int(provenance[name]["precision"] == "torch.float32"))
        cases = {case.name: case for group in make_sets("paper").values() for case in group}
        stale += stale_rows(pd.read_csv(RESULTS / name), cases, commit)
    if stale:
        sys.exit("\n".join([f"Over {TOLERANCE} dB from results/. Run `make results`.", *stale]))


if __name__ == "__main__":
    head = ["git", "rev-parse", "HEAD"]
    main(sys.argv[1] if sys.argv[1:] else subprocess.check_output(head, text=True).strip())
