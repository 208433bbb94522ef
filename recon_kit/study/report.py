"""Collect what executed notebooks published into tables, figures and web pages."""

import base64
import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import nbformat
from nbconvert import HTMLExporter

from recon_kit import __version__
from recon_kit.io.atomic import write_atomically

LONGEST_TABLE = 40  # rows shown on the first page


def write_report(notebooks: Sequence[Path], out: Path) -> None:
    lessons = [_collect(path, out) for path in notebooks]
    template = Path(__file__).with_name("index.html.j2").read_text(encoding="utf-8")
    page = jinja2.Environment(autoescape=True).from_string(template)
    write_atomically(out / "index.html", page.render(lessons=lessons, version=__version__))


def _collect(path: Path, out: Path) -> dict[str, Any]:
    notebook = nbformat.read(path, 4)
    page, _ = HTMLExporter().from_notebook_node(notebook, {"metadata": {"name": path.stem}})
    write_atomically(path.with_suffix(".html"), page)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    headings = (
        re.match(r"# (.+)", cell.source) for cell in notebook.cells if cell.cell_type == "markdown"
    )
    return {
        "name": path.stem,
        "title": next((heading[1] for heading in headings if heading), path.stem),
        "seconds": notebook.metadata.get("papermill", {}).get("duration") or 0,
        **notebook.metadata.get("recon_kit", {}),
        "exhibits": [_save(o, out) for o in outputs if "recon_kit" in o.get("metadata", {})],
    }


def _save(output: Any, out: Path) -> dict[str, Any]:
    name, caption = (output.metadata.recon_kit[key] for key in ("name", "caption"))
    name = re.sub(r"[^\w-]", "-", name)
    if "image/png" in output.data:
        link = f"figures/{name}.png"
        write_atomically(out / link, base64.b64decode(output.data["image/png"]))
        return {"link": link, "caption": caption}
    link = f"tables/{name}.csv"
    write_atomically(out / link, output.data["text/csv"])
    header, *rows = csv.reader(io.StringIO(output.data["text/csv"]))
    shown = rows if len(rows) <= LONGEST_TABLE else []
    return {"link": link, "caption": caption, "header": header, "rows": shown}
