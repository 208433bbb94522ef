"""Gather the book's pages in a scratch folder, and have Sphinx build them into the report."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat

from recon_kit.atomic import write_atomically
from recon_kit.course.book import front
from recon_kit.course.book.pages import as_page
from recon_kit.course.labs import project_starters
from recon_kit.loading import shipped
from recon_kit.report.reproduce import executed_in

MODEL_CARD = "networks/weights/README.md"


def build_book(out: Path) -> None:
    """Build ``index.html`` and its pages, from the notebooks that have been executed in ``out``."""
    paths = {path.relative_to(out).with_suffix("").as_posix(): path for path in executed_in(out)}
    paths |= {f"notebooks/projects/{path.stem}": path for path in project_starters()}
    notebooks = {name: nbformat.read(path, 4) for name, path in paths.items()}
    for stale in ("_images", "_downloads", "_frames"):
        shutil.rmtree(out / stale, ignore_errors=True)
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        manual = {f"docs/{page.stem}": page for page in sorted(shipped("docs").glob("*.md"))}
        manual["docs/model-card"] = Path(__file__).parents[2] / MODEL_CARD
        for name, page in manual.items():
            write_atomically(
                source / f"{name}.md", _relinked(page.read_text("utf-8"), notebooks, source)
            )
        front.write_pages(notebooks, list(manual), source, out)
        for name, notebook in notebooks.items():
            write_atomically(
                source / f"{name}.ipynb", nbformat.writes(as_page(notebook, name, out))
            )
        command = [sys.executable, "-m", "sphinx", "--quiet", "--conf-dir", Path(__file__).parent]
        command += ["--doctree-dir", Path(scratch, "trees"), source, out]
        if subprocess.run(command).returncode:  # type: ignore[arg-type]
            raise OSError(f"Sphinx could not build the book. The tables and figures are in {out}.")
    (out / ".nojekyll").touch()  # else GitHub Pages hides the folders that begin with _


def _relinked(text: str, notebooks: dict[str, object], source: Path) -> str:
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
            return f"[{label}](../ledger.md)"
        if target.startswith("#") or (name and (shipped("docs") / name).is_file()):
            return f"[{label}]({target.rpartition('/')[2]})"
        return found[0] if target.removeprefix("../").removesuffix(".ipynb") in notebooks else label

    return re.sub(r"(!?)\[([^\]\n]*)\]\((?!https?:)([^)\s]+)\)", link, text)
