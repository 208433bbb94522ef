"""The book's build. .ci/check_book.py uses the whole book in a browser."""

import re

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from recon_kit.cli import main
from recon_kit.course.book import building, front
from recon_kit.course.book.maths import typeset
from recon_kit.course.book.pages import Edition, as_page, linked
from recon_kit.loading import shipped

EXERCISE = """def psnr(a, b):
    # BEGIN SOLUTION
    return secret_solution
    # END SOLUTION
psnr = check("psnr", psnr)"""


@pytest.fixture
def report(tmp_path, monkeypatch):
    """A function that makes a report of one lab. The manual and the reference are left short."""
    (tmp_path / "docs").mkdir()
    for name in ("instructor", "glossary", "reproducing", "results"):
        (tmp_path / f"docs/{name}.md").write_text(f"# {name}")
    monkeypatch.setattr(building, "shipped", lambda name: tmp_path / name)
    monkeypatch.setattr(building, "MODEL_CARD", str(tmp_path / "docs/results.md"))
    monkeypatch.setattr(front, "API_MODULES", ())
    monkeypatch.chdir(tmp_path)

    def make(text):
        cells = [
            new_markdown_cell(f"# 00 · Start\n\n{text}"),
            new_code_cell(EXERCISE, metadata={"tags": ["exercise"]}),
            new_code_cell("secret_copy", metadata={"tags": ["solution", "copy"]}),
            new_markdown_cell("secret_answers", metadata={"tags": ["answers"]}),
        ]
        for folder in ("notebooks", "tables", "figures"):
            (tmp_path / "report" / folder).mkdir(parents=True)
        nbformat.write(
            new_notebook(cells=cells, metadata={"recon_kit": {}}),
            tmp_path / "report/notebooks/00_start.ipynb",
        )
        return "report"

    return make


def test_only_the_full_book_has_solutions(report, tmp_path):
    folder = report(r"<details><summary>Why $D$?</summary>" "\n\n" r"$\arg\min$" "\n\n</details>")
    flags = ["--package", "a.whl", "--handout", "https://github.com/me/course/tree/main/labs/"]
    assert main(["book", folder]) == main(["book", folder, "--without-solutions", "s", *flags]) == 0
    full, short = (
        (tmp_path / site / "notebooks/00_start.html").read_text("utf-8") for site in (folder, "s")
    )
    assert all(f"secret_{kind}" in full for kind in ("solution", "copy", "answers"))
    files = [path for path in (tmp_path / "s").rglob("*") if path.is_file()]
    assert not [path for path in files if b"secret_" in path.read_bytes()]
    assert 'aria-label="D"' in short and r'aria-label="\arg\min"' in short
    assert "colab.research.google.com/github/me/course/blob/main/labs/00_start.ipynb" in short
    assert "package = 'a.whl'" in (tmp_path / "s/_handout/00_start.ipynb").read_text("utf-8")
    assert {path.name for path in tmp_path.iterdir()} == {"docs", "report", "s"}
    assert main(["book", folder, "--without-solutions", folder, "--overwrite"]) == 1


def test_maths_that_does_not_render_fails_the_build(report, tmp_path, capsys):
    assert main(["book", report("$\\nosuch x$ and $x^{2$\n\n<div>$y$</div>")]) == 1
    said = capsys.readouterr().err
    assert said.count("Maths does not render") == 3 and r"\nosuch" in said and "00_start" in said
    assert not (tmp_path / "report/index.html").exists()


def test_every_formula_in_the_notebooks_can_be_typeset():
    cells = [c for p in shipped("notebooks").rglob("*.ipynb") for c in nbformat.read(p, 4).cells]
    texts = [cell.source for cell in cells if cell.cell_type == "markdown"]
    formulas = {tex for text in texts for _, tex in re.findall(r"(?s)(\$\$?)(.+?)\1", text)}
    assert len(formulas) > 100 and all("<path" in typeset(tex) for tex in formulas)


def test_labs_and_papers_become_links_outside_code_and_headings():
    pages = ["notebooks/01_a", "notebooks/02_b", "notebooks/papers/04_c"]
    kept = "# Lab 01\n`lab 01`, [lab 01](x), lab 03.\n```\nlab 01\n```\n"
    assert linked(kept + "Labs 01 and 02, `papers/04_c`", "docs/x", pages) == kept + (
        "[Labs 01](../notebooks/01_a.ipynb) and [02](../notebooks/02_b.ipynb),"
        " [`papers/04_c`](../notebooks/papers/04_c.ipynb)"
    )


@pytest.mark.parametrize(("profile", "folded"), [("quick", "hide-cell"), ("paper", "hide-input")])
def test_a_quick_run_is_folded_below_the_recorded_results(tmp_path, profile, folded):
    rerun = new_markdown_cell("## The code", metadata={"tags": ["rerun"]})
    cells = [new_markdown_cell("# A paper"), new_code_cell("recorded"), rerun, new_code_cell("run")]
    notebook = new_notebook(cells=cells, metadata={"recon_kit": {"profile": profile}})
    page = as_page(notebook, "notebooks/papers/04_c", Edition(tmp_path, [], True, ""))
    tags = [cell.metadata["tags"] for cell in page.cells if cell.cell_type == "code"]
    assert tags == [["hide-input"], [folded]]
