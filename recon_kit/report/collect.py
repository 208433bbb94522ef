"""Collect what executed notebooks published into tables, figures and the table of claims."""

import base64
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nbformat
import pandas as pd

from recon_kit.atomic import write_atomically
from recon_kit.papers.choi2018 import claims as choi2018_claims
from recon_kit.papers.ding2020 import claims as ding2020_claims
from recon_kit.papers.liu2018 import claims as liu2018_claims
from recon_kit.papers.wu2024 import claims as wu2024_claims
from recon_kit.study.claims import answers, table_of_claims
from recon_kit.viz.picture import Picture
from recon_kit.viz.plots import plot_forest

PAPERS = wu2024_claims, choi2018_claims, ding2020_claims, liu2018_claims
CLAIMS = [claim for paper in PAPERS for claim in paper.CLAIMS]
QUESTIONS = [question for paper in PAPERS for question in paper.QUESTIONS]


def write_report(paths: Sequence[Path], out: Path) -> None:
    """Only the tables of these notebooks count, and not what an older run left behind."""
    tables, quick = [], False
    for notebook in (nbformat.read(path, 4) for path in paths):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        files = [_save(each, out) for each in outputs if "recon_kit" in each.get("metadata", {})]
        tables += [file for file in files if file.suffix == ".csv"]
        judged = any(re.match(r"[a-z]+\d{4}-|trust", file.name) for file in files)
        quick |= judged and notebook.metadata.get("recon_kit", {}).get("profile") == "quick"
    verdicts = {"claims": table_of_claims(CLAIMS, tables), "questions": answers(QUESTIONS, tables)}
    for name, table in verdicts.items():
        table["measured"] = "quick profile: " * quick + table["measured"]
        write_atomically(out / f"tables/{name}.csv", table.to_csv(index=False, lineterminator="\n"))
    write_atomically(out / "figures/claims.png", forest(verdicts["claims"]).png())


def forest(claims: pd.DataFrame) -> Picture:
    """The claims whose effect is in decibels."""
    rows = claims[claims["unit"].eq("dB") & claims["effect"].notna()]
    return plot_forest(rows.assign(claim=rows["paper"].str.split().str[0] + " · " + rows["claim"]))


def exhibit_path(output: Any) -> str:
    """Where a published output is kept, within the report."""
    name = re.sub(r"[^\w-]", "-", output.metadata.recon_kit["name"])
    return f"figures/{name}.png" if "image/png" in output.data else f"tables/{name}.csv"


def _save(output: Any, out: Path) -> Path:
    path, image = out / exhibit_path(output), output.data.get("image/png")
    write_atomically(path, base64.b64decode(image) if image else output.data["text/csv"])
    return path
