"""The pages that no notebook or manual holds: the opening page, the ledger and the API."""

import base64
import io
import re
from html import escape
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd
from PIL import Image, ImageOps

from recon_kit.atomic import write_atomically
from recon_kit.loading import shipped
from recon_kit.report.collect import forest
from recon_kit.viz.exhibits import table_html

THUMBNAIL = (480, 150)
API_MODULES = (
    "recon_kit",
    "recon_kit.parts",
    "recon_kit.study",
    "recon_kit.viz",
    "recon_kit.course",
)
OPENING = """# Plug-and-play MRI and PET reconstruction

![A head from a sixth of its k-space: the truth, zero filling, and two learned priors](opening.png)

A scanner does not take a picture. It measures too little, or counts too few, and an algorithm has
to supply the rest. In these labs you derive that algorithm, write it from a blank cell, and learn
when to distrust it. You need NumPy and linear algebra, and no imaging.

Read them here, where the sliders move and the predictions answer back. To do the exercises, run
`make lab` in a copy of the project. Keep the [glossary](docs/glossary.md) at hand. If you came to
check a paper, go to [the ledger](ledger.md).

## Syllabus

Labs 00 to 05 are one ladder, and each later one names what it builds on.

<div class="syllabus">{cards}</div>
"""
LEDGER = """# The ledger

Code computes each verdict from the tables of {run}. [Reproducing](docs/reproducing.md#the-ledger)
has the rules, and [Results](docs/results.md) the story. A shortfall on our stand-ins counts as
*inconclusive*, unless a control clears them.

![A forest plot of the claims' effects, beside the published ones](forest.png)
"""


def write_pages(notebooks: dict[str, Any], manual: list[str], source: Path, out: Path) -> None:
    labs = [name for name in notebooks if name.count("/") == 1]
    contents = {
        "Labs": [*labs, "docs/glossary"],
        "Projects": [name for name in notebooks if "/projects/" in name],
        "Guides": [name for name in notebooks if "/guides/" in name],
        "The papers": ["ledger", *(name for name in notebooks if "/papers/" in name)],
        "Manual": [*(name for name in manual if name != "docs/glossary"), "reference"],
    }
    page = OPENING.format(cards="".join(_card(name, notebooks[name], out) for name in labs))
    for caption, names in contents.items():
        page += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *names, "```\n"])
    write_atomically(source / "index.md", page)
    write_atomically(source / "opening.png", (shipped("docs") / "start-mri.png").read_bytes())
    write_atomically(source / "ledger.md", _ledger(notebooks, source, out))
    write_atomically(source / "reference.rst", _reference())


def thumbnail(notebook: Any) -> Image.Image:
    """The picture of the cell that is tagged ``thumbnail``, or else the lab's first."""
    cells = sorted(notebook.cells, key=lambda c: "thumbnail" not in c.metadata.get("tags", []))
    outputs = (output for cell in cells for output in cell.get("outputs", []))
    png = next((o.data["image/png"] for o in outputs if "image/png" in o.get("data", {})), None)
    image = Image.open(io.BytesIO(base64.b64decode(png))) if png else Image.new("L", (1, 1), 255)
    image = image.crop((0, 0, image.width, min(image.height, 380)))  # a tall one's first row
    return ImageOps.pad(image.convert("RGB"), THUMBNAIL, color="white")


def _card(name: str, notebook: Any, out: Path) -> str:
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    patterns = r"(?m)^# (.+)", r"\n\n(.+\?)\*\*", r"\*\*Time\.\*\* (\d+ minutes)"
    title, question, time = (
        escape([*re.findall(each, text), ""][0].replace("*", "")) for each in patterns
    )
    if notebook.metadata.get("recon_kit", {}).get("failure"):
        time = "This lab failed to run"
    buffer, picture = io.BytesIO(), f"_frames/{Path(name).name}.webp"
    thumbnail(notebook).save(buffer, "webp", quality=85)
    write_atomically(out / picture, buffer.getvalue())
    words = f"<strong>{title}</strong><span>{question}</span><small>{time}</small>"
    return f'<a href="{name}.html"><img src="{picture}" alt="">{words}</a>'


def _ledger(notebooks: dict[str, Any], source: Path, out: Path) -> str:
    """This report's own, if it ran in the full profile; else the recorded one."""
    profiles = [n.metadata.get("recon_kit", {}).get("profile") for n in notebooks.values()]
    own = "paper" in profiles and "quick" not in profiles
    folder = out / "tables" if own else shipped("results")
    claims, questions = (pd.read_csv(folder / f"{name}.csv") for name in ("claims", "questions"))
    write_atomically(source / "forest.png", forest(claims).png())
    page = LEDGER.format(run="this report" if own else "the recorded run of the full profile")
    for paper, rows in claims.groupby("paper", sort=False):
        ours = rows[["data", "network", "solver"]].eq("ours")
        rows = rows.assign(ours=[", ".join(ours.columns[row]) for row in ours.to_numpy()])
        shown = rows[["section", "claim", "published", "measured", "ours", "verdict"]]
        page += f"\n## {paper}\n\n{_table(shown.rename(columns={'ours': 'our own'}))}\n"
    page += "\n## Our own questions\n\nNo paper makes these claims.\n\n"
    page += _table(questions[["paper", "question", "measured", "answer"]])
    links = (f'<a href="tables/{name}.csv">{name}.csv</a>' for name in ("claims", "questions"))
    return f"{page}\n\n<p>The same rules, on this report's tables: {', '.join(links)}.</p>\n"


def _table(rows: pd.DataFrame) -> str:
    return f'<div class="scroll">{" ".join(table_html(rows).split())}</div>'


def _reference() -> str:
    page = "Every call's help\n=================\n\n"
    for module in API_MODULES:
        page += f"{module}\n{'-' * len(module)}\n\n.. currentmodule:: {module}\n\n"
        for name in import_module(module).__all__:
            kind = "class" if isinstance(getattr(import_module(module), name), type) else "function"
            page += f".. auto{kind}:: {name}\n\n"
    return page
