"""Collect what executed notebooks published into tables, figures, a ledger and a site."""

import base64
import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import nbformat
import pandas as pd

from recon_kit import __version__
from recon_kit.atomic import write_atomically
from recon_kit.papers.choi2018 import claims as choi2018_claims
from recon_kit.papers.ding2020 import claims as ding2020_claims
from recon_kit.papers.liu2018 import claims as liu2018_claims
from recon_kit.papers.wu2024 import claims as wu2024_claims
from recon_kit.report.pages import cell_blocks, code_style
from recon_kit.study.claims import ledger
from recon_kit.viz.exhibits import LONGEST_TABLE

PACKAGE = Path(__file__).parents[1]
CLAIMS = [
    claim
    for paper in (wu2024_claims, choi2018_claims, ding2020_claims, liu2018_claims)
    for claim in paper.CLAIMS
]


def shipped(name: str) -> Path:
    """A folder that is inside the package when it came from a wheel, and beside it in a clone."""
    return next(path for path in (PACKAGE / name, PACKAGE.parent / name) if path.is_dir())


def write_report(paths: Sequence[Path], out: Path) -> None:
    notebooks = {path.stem: nbformat.read(path, 4) for path in paths}
    lessons = [_collect(name, notebook, out) for name, notebook in notebooks.items()]
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("recon_kit.report", "site"), autoescape=True
    )
    pages.globals |= {"lessons": lessons, "version": __version__, "code_style": code_style()}

    claims = _claims(lessons, out)
    write_atomically(out / "index.html", pages.get_template("index.html.j2").render(**claims))
    for number, (name, notebook) in enumerate(notebooks.items()):
        blocks = [block for cell in notebook.cells for block in cell_blocks(cell)]
        page = pages.get_template("lesson.html.j2").render(number=number, blocks=blocks)
        write_atomically(out / "notebooks" / f"{name}.html", page)


def _claims(lessons: list[dict[str, Any]], out: Path) -> dict[str, Any]:
    """Only tables of this report's notebooks count, and not what an older run left behind."""
    files = [out / e["link"] for lesson in lessons for e in lesson["exhibits"] if "header" in e]
    claims = ledger(CLAIMS, files)
    quick = any(lesson.get("profile") == "quick" and lesson["papers"] for lesson in lessons)
    if quick:
        claims["measured"] = "quick profile: " + claims["measured"]
    write_atomically(out / "tables/claims.csv", claims.to_csv(index=False, lineterminator="\n"))
    full = any(lesson.get("profile") == "paper" for lesson in lessons) and not quick
    recorded = None if full else pd.read_csv(shipped("results") / "claims.csv").to_dict("records")
    return {"claims": claims.to_dict("records"), "recorded": recorded}


def _collect(name: str, notebook: Any, out: Path) -> dict[str, Any]:
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    exhibits = [_save(o, out) for o in outputs if "recon_kit" in o.get("metadata", {})]
    headings = (
        re.match(r"# (.+)", cell.source) for cell in notebook.cells if cell.cell_type == "markdown"
    )
    return {
        "name": name,
        "title": next((heading[1] for heading in headings if heading), name),
        "seconds": notebook.metadata.get("papermill", {}).get("duration") or 0,
        **notebook.metadata.get("recon_kit", {}),
        "exhibits": exhibits,
        "papers": any(
            re.match("tables/(wu2024|choi2018|ding2020|liu2018|trust)", exhibit["link"])
            for exhibit in exhibits
        ),
    }


def _save(output: Any, out: Path) -> dict[str, Any]:
    name, caption = (output.metadata.recon_kit[key] for key in ("name", "caption"))
    name = re.sub(r"[^\w-]", "-", name)
    if "image/png" in output.data:
        link = f"figures/{name}.png"
        write_atomically(out / link, base64.b64decode(output.data["image/png"]))
        alt = output.metadata.get("image/png", {}).get("alt", caption)
        return {"link": link, "caption": caption, "alt": alt}
    link = f"tables/{name}.csv"
    write_atomically(out / link, output.data["text/csv"])
    header, *rows = csv.reader(io.StringIO(output.data["text/csv"]))
    columns = [n for n in range(len(header)) if any(row[n] for row in rows)]
    columns = [n for n in columns if header[n] != "settings"]
    shown = [[_short(row[n]) for n in columns] for row in rows if len(rows) <= LONGEST_TABLE]
    return {"link": link, "caption": caption, "header": [header[n] for n in columns], "rows": shown}


def _short(cell: str) -> str:
    return f"{float(cell):.4g}" if re.fullmatch(r"-?\d+\.\d+(e-?\d+)?", cell) else cell
