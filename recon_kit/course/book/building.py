"""Gather the book's pages in a scratch folder, and have Sphinx build them."""

import base64
import io
import json
import re
import shutil
import tempfile
from collections.abc import Collection
from html import escape
from importlib import import_module
from pathlib import Path
from typing import Any

import nbformat
import numpy as np
import pandas as pd
from PIL import Image, ImageOps
from sphinx.cmd.build import build_main

from recon_kit.atomic import write_atomically
from recon_kit.course.book.pages import Edition, as_page, linked, with_evidence_links
from recon_kit.course.labs import CELLS_TO_COPY, masters_in, tagged, write_labs
from recon_kit.loading import shipped
from recon_kit.physics.scan import Scan
from recon_kit.report.collect import forest, in_brief
from recon_kit.report.reproduce import executed_in
from recon_kit.viz.exhibits import table_html

MODEL_CARD = "networks/weights/README.md"
THUMBNAIL = (560, 300)
MAX_UNFOLDED_ROWS = 20
API_MODULES = (
    "recon_kit",
    "recon_kit.parts",
    "recon_kit.study",
    "recon_kit.viz",
    "recon_kit.course",
)
SCAN_METHODS = ("forward", "adjoint", "cost", "prox", "initial", "describe")
OPENING = """# Plug-and-play MRI and PET reconstruction

![A head from a sixth of its k-space: the truth, zero filling, and two learned priors](opening.png)

A scanner does not take a picture. Its measurements are incomplete or noisy, and an algorithm has to
reconstruct the image from them. In these labs you derive that algorithm, write it yourself, and
learn when it cannot be trusted. You need NumPy and linear algebra, and no knowledge of imaging.

You can read the labs here, move their sliders and answer their predictions. To do the exercises,
run `make lab` in a copy of the project. The [glossary](docs/glossary.md) defines the main terms.
If you came to check a paper, go to [the papers' claims](claims.md). {copies}

## The labs

Take labs 00 to 05 in order. Each later lab names the labs that it needs.

<div class="syllabus">{cards}</div>
"""
CLAIMS = """# The papers' claims

Code computes each verdict from the tables of {run}. [Reproducing the papers](docs/reproducing.md)
gives the rules, and [Results](docs/results.md) discusses the findings. A *stand-in* is what we used
in place of the authors' data, network or solver. It could have caused the result, so a verdict on
stand-ins is a statement about our experiment, and does not prove the paper right or wrong.
An unfair comparison is *undecided*, whoever wins. The *evidence* links to the scores.

{tally}.

Download this page's tables: {downloads}. The [recorded tables](recorded.md) hold the scores.

![A forest plot of the claims' effects, beside the published ones](forest.png)
"""
RECORDED = """# The recorded tables

These tables are stored with recon-kit. The papers' tables come from the full profile, and the
others from the benchmarks. Each is shown as it is in its file.
<a href="_results/provenance.json" download>provenance.json</a> says how each was made, and is
[at the end of this page](#provenance).
"""


def build_book(
    report: Path, for_students: Path | None = None, package: str = "", handout: str = ""
) -> None:
    """Build the book from the notebooks that have been executed in ``report``.

    It is written there too, unless it is ``for_students``: then it has no solutions.
    """
    paths = {p.relative_to(report).with_suffix("").as_posix(): p for p in executed_in(report)}
    if not paths:
        raise ValueError(f"{report} holds no executed notebook. Run `recon-kit reproduce` first.")
    out = for_students or report
    if for_students and (solved := next(out.glob("notebooks/**/*.ipynb"), None)):
        raise ValueError(f"{solved} may hold solutions. Name another folder for the students.")
    paths |= {f"notebooks/projects/{path.stem}": path for path in masters_in("projects")}
    notebooks = {name: nbformat.read(path, 4) for name, path in paths.items()}
    manual = {f"docs/{page.stem}": page for page in sorted(shipped("docs").glob("*.md"))}
    manual["docs/model-card"] = Path(__file__).parents[2] / MODEL_CARD
    if for_students:
        del manual["docs/instructor"]  # its list of common mistakes gives answers away
    with tempfile.TemporaryDirectory() as scratch:
        source, site = Path(scratch, "source"), Path(scratch, "site")
        edition = Edition(site, list(notebooks), not for_students, _colab(package, handout))
        for name, page in manual.items():
            text = _relinked(page.read_text("utf-8"), [*notebooks, *manual], source)
            write_atomically(source / f"{name}.md", linked(text, name, edition.pages))
        _write_own_pages(notebooks, list(manual), source, report, edition)
        for name, notebook in notebooks.items():
            text = nbformat.writes(as_page(notebook, name, edition))
            write_atomically(source / f"{name}.ipynb", text)
        write_labs(site / "_handout", package=package, with_cells_to_copy=edition.solutions)
        options = ["--quiet", "--conf-dir", Path(__file__).parent, "--doctree-dir", source / ".d"]
        if build_main([str(word) for word in (*options, source, site)]):
            raise OSError(f"The book could not be built. The tables and figures are in {report}.")
        (site / ".nojekyll").touch()  # else GitHub Pages hides the folders that begin with _
        for exhibits in (report / "tables", report / "figures") if for_students else ():
            shutil.copytree(exhibits, site / exhibits.name)
        for stale in ("_images", "_downloads", "_frames", "_handout", "_results"):
            shutil.rmtree(out / stale, ignore_errors=True)
        shutil.copytree(site, out, dirs_exist_ok=True)


def _colab(package: str, handout: str) -> str:
    """A link to Colab, with {} for a lab's file. Colab opens a file directly only from GitHub."""
    if not handout:
        return "https://colab.research.google.com/" if package else ""
    found = re.fullmatch(r"https://github\.com/([\w.-]+/[\w.-]+)/tree/([\w./%-]+?)/?", handout)
    if not found:
        raise ValueError("--handout must look like https://github.com/you/course/tree/main/labs")
    return f"https://colab.research.google.com/github/{found[1]}/blob/{found[2]}/{{}}"


def _relinked(text: str, pages: Collection[str], source: Path) -> str:
    """A manual's links lead through the repository. Those that the book lacks become plain text."""

    def link(found: re.Match[str]) -> str:
        picture, label, target = found.groups()
        name = Path(target.partition("#")[0]).name
        if picture:
            file = next(
                f for f in (shipped("docs") / name, shipped("results") / name) if f.exists()
            )
            write_atomically(source / "docs" / name, file.read_bytes())
            return f"![{label}]({name})"
        if target.endswith(MODEL_CARD):
            return f"[{label}](model-card.md)"
        if name in ("claims.csv", "questions.csv"):
            return f"[{label}](../claims.md)"
        if target.startswith("../results"):
            return f"[{label}](../recorded.md{f'#{Path(name).stem}' if '.' in name else ''})"
        if target.startswith("#") or f"docs/{name.removesuffix('.md')}" in pages:
            return f"[{label}]({target.rpartition('/')[2]})"
        return found[0] if target.removeprefix("../").removesuffix(".ipynb") in pages else label

    return re.sub(r"(!?)\[([^\]\n]*)\]\((?!https?:)([^)\s]+)\)", link, text)


def _write_own_pages(
    notebooks: dict[str, Any], manual: list[str], source: Path, report: Path, edition: Edition
) -> None:
    """The pages that no notebook or manual holds: the opening, claims, tables and reference."""
    labs = [name for name in notebooks if name.count("/") == 1]
    contents = {
        "Labs": [*labs, "docs/glossary"],
        "Projects": [name for name in notebooks if "/projects/" in name],
        "Guides": [name for name in notebooks if "/guides/" in name],
        "The papers": ["claims", "recorded", *(name for name in notebooks if "/papers/" in name)],
        "Manual": [*(name for name in manual if name != "docs/glossary"), "reference"],
    }
    cards = "".join(_card(name, notebooks[name], edition.site) for name in labs)
    links = [
        f'<a href="{name}.html#cell-to-copy">lab {Path(name).name[:2]}</a>'
        for name in labs
        if edition.solutions and tagged(notebooks[name].cells, "copy")
    ]
    offer = (
        f"For your own work, there is a whole method in one cell in {', '.join(links)}."
        f' <a href="_handout/{CELLS_TO_COPY}" download>One notebook</a> holds all of these cells.'
    )
    page = OPENING.format(cards=cards, copies=offer if links else "")
    for caption, names in contents.items():
        if names:
            page += "\n".join(["\n```{toctree}\n:hidden:", f":caption: {caption}", *names, "```\n"])
    write_atomically(source / "index.md", page)
    write_atomically(source / "opening.png", (shipped("docs") / "start-mri.png").read_bytes())
    write_atomically(source / "claims.md", _claims(notebooks, source, report))
    write_atomically(source / "recorded.md", _recorded(edition.site))
    write_atomically(source / "reference.rst", _reference())


def thumbnail(notebook: Any) -> Image.Image:
    """The picture of the cell that is tagged ``thumbnail``, or else the lab's first."""
    cells = sorted(notebook.cells, key=lambda c: "thumbnail" not in c.metadata.get("tags", []))
    outputs = (output for cell in cells for output in cell.get("outputs", []))
    png = next((o.data["image/png"] for o in outputs if "image/png" in o.get("data", {})), None)
    image = Image.open(io.BytesIO(base64.b64decode(png))) if png else Image.new("L", (1, 1), 255)
    image = image.convert("RGB")
    # A row of many panels would be too small to see. Keep the one after the truth, and the last.
    columns, _ = ImageOps.invert(image).getprojection()
    panels = [found.span() for found in re.finditer(rb"\x01{150,}", bytes(columns))]
    if len(panels) > 2 and image.width > 2.5 * image.height:
        kept = np.r_[panels[1][0] : panels[1][1] + 1, panels[-1][0] - 1 : panels[-1][1]]
        image = Image.fromarray(np.asarray(image)[:, kept])
    image = image.crop(ImageOps.invert(image).getbbox())  # without its white margins
    return ImageOps.pad(image, THUMBNAIL, Image.Resampling.LANCZOS, color="white")


def _card(name: str, notebook: Any, out: Path) -> str:
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    patterns = (
        r"(?m)^# (.+)",
        r"\*\*Goals\.\*\* (.+?\.)(?: [A-Z]|\n)",
        r"\*\*Time\.\*\* .*?(\d+ minutes)",
    )
    title, goal, time = (
        escape([*re.findall(each, text), ""][0].replace("*", "").replace("`", ""))
        for each in patterns
    )
    if notebook.metadata.get("recon_kit", {}).get("failure"):
        time = "This lab failed to run"
    buffer, picture = io.BytesIO(), f"_frames/{Path(name).name}.webp"
    thumbnail(notebook).save(buffer, "webp", quality=85)
    write_atomically(out / picture, buffer.getvalue())
    words = f"<strong>{title}</strong><span>{goal}</span><small>{time}</small>"
    return f'<a href="{name}.html"><img src="{picture}" alt="">{words}</a>'


def _claims(notebooks: dict[str, Any], source: Path, out: Path) -> str:
    """This report's own, if it ran in the full profile; else the recorded one."""
    profiles = [n.metadata.get("recon_kit", {}).get("profile") for n in notebooks.values()]
    own = "paper" in profiles and "quick" not in profiles
    folder, linked = (out / "tables", "tables") if own else (shipped("results"), "_results")
    links = (f'<a href="{linked}/{n}.csv" download>{n}.csv</a>' for n in ("claims", "questions"))
    claims, questions = (pd.read_csv(folder / f"{name}.csv") for name in ("claims", "questions"))
    write_atomically(source / "forest.png", forest(claims).png())
    counts = in_brief(claims["verdict"]).value_counts().items()
    page = CLAIMS.format(
        run="this report" if own else "the recorded run of the full profile",
        downloads=" and ".join(links),
        tally=f"Of {len(claims)} claims: " + ", ".join(f"{n} *{name}*" for name, n in counts),
    )
    for paper, rows in claims.groupby("paper", sort=False):
        shown = ["section", "claim", "published", "measured", "caveat", "evidence", "verdict"]
        page += f"\n## {paper}\n\n{_table(rows[shown])}\n"
    page += "\n## Our own questions\n\nNo paper makes these claims.\n\n"
    page += _table(questions[["paper", "question", "measured", "caveat", "evidence", "answer"]])
    return with_evidence_links(page, "tables/{}.csv" if own else "recorded.html#{}")


def _recorded(site: Path) -> str:
    """A section for each table, whose anchor is the name of its file without the suffix."""
    results, page = shipped("results"), RECORDED
    shutil.copytree(results, site / "_results", ignore=shutil.ignore_patterns("*.png"))
    tables = {
        file: pd.read_csv(file, dtype=str, keep_default_na=False)
        for file in sorted(results.glob("*.csv"))
    }
    records = json.loads((results / "provenance.json").read_text("utf-8"))
    del records["format_version"]
    tables[results / "provenance.json"] = pd.DataFrame(records).T.reset_index(names="file")
    for file, table in tables.items():
        rows = table.to_html(index=False, border=0, na_rep="")
        shown = f'<div class="rows" tabindex="0">{" ".join(rows.split())}</div>'
        if len(table) > MAX_UNFOLDED_ROWS:
            shown = f"<details><summary>Show its {len(table):,} rows</summary>{shown}</details>"
        link = f'<a href="_results/{file.name}" download>Download {file.name}</a>'
        page += (
            f'\n## {file.stem}\n\n<div class="recorded"><p class="ways">{link}</p>{shown}</div>\n'
        )
    return page


def _table(rows: pd.DataFrame) -> str:
    return f'<div class="sentences">{" ".join(table_html(rows).split())}</div>'


def _reference() -> str:
    page = "Functions and classes\n=====================\n\n"
    for module in API_MODULES:
        page += f"{module}\n{'-' * len(module)}\n\n.. currentmodule:: {module}\n\n"
        for name in import_module(module).__all__:
            value = getattr(import_module(module), name)
            if not isinstance(value, type):
                page += f".. autofunction:: {name}\n\n"
            elif issubclass(value, Scan) and value is not Scan:
                methods = ", ".join(each for each in SCAN_METHODS if hasattr(value, each))
                page += f".. autoclass:: {name}\n   :members: {methods}\n   :undoc-members:\n\n"
            else:
                page += f".. autoclass:: {name}\n   :members:\n\n"
    return page
