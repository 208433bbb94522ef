"""Make the papers' tables in results/ from one commit: python -m benchmarks.results [NOTEBOOK ...]

Each notebook that finishes leaves its tables in runs/results/COMMIT/NOTEBOOK, and is not run again
for that commit. All finished tables are then copied to results/, the claims are judged, and the
tables in the docs are written again. The name "claims" does only those last two steps.
"""

import io
import json
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from PIL import Image

from benchmarks import documented
from benchmarks.provenance import add_entries, record
from recon_kit.atomic import write_atomically
from recon_kit.report.claims import CLAIMS, QUESTIONS
from recon_kit.report.collect import answers, table_of_claims, write_report
from recon_kit.report.reproduce import run_notebook

ROOT = Path(__file__).parents[1]
# The ANOVA comes after Tables 1 and 2, from which it reads the tuned settings.
PAPERS = ["05_wu2024_pet", "04_wu2024_mri", "07_wu2024_anova", "08_choi2018", "12_wu2024_frame"]
PAPERS += ["06_wu2024_rician", "00_every_method", "09_ding2020", "10_liu2018"]
LABS = {"12_trust": "trust", "11_your_data": "own-data-withheld", "03_mwcnn_training": "denoising"}
NOTEBOOKS = [*PAPERS, *LABS]
# The terms of these figures' images let us publish them. Wu's images state no licence.
FIGURES = ["choi2018-figure5-pet", "choi2018-figure5-mri"]
FIGURES += ["ding2020-figure14", "liu2018-figure2-noise-10"]
CODE = ["recon_kit", "notebooks", "data_fetch", "constraints.txt"]  # all that decides a number
WRITTEN = ["results", *documented.PAGES]


def git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, encoding="utf-8").strip()


def clean_commit() -> str:
    """The last commit that changed the code. So committing some results does not undo a run."""
    if changes := git("status", "--porcelain", "--", ".", *(f":!{path}" for path in WRITTEN)):
        sys.exit(
            f"Commit or remove these changes first, so that the tables have one commit:\n{changes}"
        )
    return next(filter(changes_code, git("log", "--format=%H", "--", *CODE).split()))[:7]


def changes_code(commit: str) -> bool:
    """A notebook's text does not count, so that it can be rewritten to describe the results."""

    def code_cells(version: str, path: str) -> list[list[str]]:
        cells = json.loads(git("show", f"{version}:{path}"))["cells"]
        return [cell["source"] for cell in cells if cell["cell_type"] == "code"]

    listing = git("show", "--format=", "--name-status", "--first-parent", commit, "--", *CODE)
    for status, path, *_ in (line.split("\t") for line in listing.splitlines()):
        is_edited_notebook = status == "M" and path.endswith(".ipynb")
        if not is_edited_notebook or code_cells(commit, path) != code_cells(f"{commit}^", path):
            return True
    return False


def make_tables(name: str, folder: Path, commit: str) -> str | None:
    """Run one notebook, and keep its tables in ``folder``. Returns what failed, if anything."""
    source = ROOT / "notebooks" / ("" if name in LABS else "papers") / f"{name}.ipynb"
    report, started = folder / "report", time.perf_counter()
    if failure := run_notebook(source, report / source.name, {"profile": "paper"}):
        return failure
    if clean_commit() != commit:
        sys.exit(f"The code changed while {name} was running, so its tables were not kept.")
    write_report([report / source.name], report)
    for file in report.glob(f"tables/{LABS.get(name, '*')}.csv"):
        if file.stem not in ("claims", "questions"):
            record(pd.read_csv(file, dtype=str, keep_default_na=False), folder / file.name, commit)
    for file in report.glob("figures/*.png"):
        if file.stem in FIGURES:
            write_atomically(folder / file.name, compressed(file))
    write_atomically(folder / "finished", f"{(time.perf_counter() - started) / 60:.1f} minutes\n")
    return None


def compressed(figure: Path) -> bytes:
    buffer = io.BytesIO()
    Image.open(figure).save(buffer, "png", optimize=True)
    return buffer.getvalue()


def merge(folders: Sequence[Path], commit: str) -> None:
    results = ROOT / "results"
    for folder in folders:
        for file in (*folder.glob("*.csv"), *folder.glob("*.png")):
            write_atomically(results / file.name, file.read_bytes())
        add_entries(results, json.loads((folder / "provenance.json").read_text("utf-8")))
    files = sorted(results.glob("*.csv"))
    record(table_of_claims(CLAIMS, files), results / "claims.csv", commit)
    record(answers(QUESTIONS, files), results / "questions.csv", commit)
    documented.rewrite(ROOT)


def main(names: Sequence[str]) -> None:
    only_judge = list(names) == ["claims"]
    if not only_judge and (unknown := set(names) - set(NOTEBOOKS)):
        sys.exit(f"There is no notebook {min(unknown)!r}. Choose from: {', '.join(NOTEBOOKS)}.")
    os.environ["RECON_KIT_FLOAT32"] = "1"  # Every processor has it, so every reader can check.
    commit = clean_commit()
    if only_judge:
        return merge([], commit)
    folders = {name: ROOT / "runs/results" / commit / name for name in NOTEBOOKS}

    def finished() -> list[str]:
        return [name for name, folder in folders.items() if (folder / "finished").exists()]

    failures = []
    for name in names or NOTEBOOKS:
        if name not in finished():
            failures.append(make_tables(name, folders[name], commit))
        if name in finished():
            merge([folders[each] for each in finished()], commit)
    left = [name for name in NOTEBOOKS if name not in finished()]
    print(f"Not yet made for {commit}: {' '.join(left)}" if left else f"All made from {commit}.")
    if any(failures):
        sys.exit("\n".join(filter(None, failures)))


if __name__ == "__main__":
    main(sys.argv[1:])
