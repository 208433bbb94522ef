"""Gather the book's pages in a scratch folder, and have Sphinx build them."""

import re
import shutil
import tempfile
from collections.abc import Collection
from pathlib import Path

import nbformat
from sphinx.cmd.build import build_main

from recon_kit.atomic import write_atomically
from recon_kit.course.book import front
from recon_kit.course.book.pages import Edition, as_page, linked
from recon_kit.course.labs import masters_in, write_labs
from recon_kit.loading import shipped
from recon_kit.report.reproduce import executed_in

MODEL_CARD = "networks/weights/README.md"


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
        front.write_pages(notebooks, list(manual), source, report, edition)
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
