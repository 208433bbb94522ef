"""Small books, built and read in Chromium. .ci/check_book.py reads the whole book."""

import base64
import csv
import re
import runpy
import shutil
from pathlib import Path
from urllib.parse import quote

import nbformat
import numpy as np
import pytest
from bs4 import BeautifulSoup
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from recon_kit import viz
from recon_kit.cli import main
from recon_kit.course.book import building
from recon_kit.course.book.conf import typeset
from recon_kit.course.book.pages import Edition, as_page, linked
from recon_kit.loading import shipped
from recon_kit.viz.widgets import slider_frames

EXERCISE = """def psnr(a, b):
    # BEGIN SOLUTION
    return secret_solution
    # END SOLUTION
psnr = check("psnr", psnr)"""


TEXT = """The counts are divided among the pixels, as Pierro says.

<details><summary>A hint</summary>

secret_hint

</details>

## The data step
"""
TEXT += "\nA line that pushes the next one off the screen.\n" * 40 + "\nTake De **Pierro's** step."


def write_report(folder, patch, text, *more_cells):
    """A report of one lab. The manual and the reference are left short."""
    for name in ("docs", "report/notebooks", "report/tables", "report/figures"):
        (folder / name).mkdir(parents=True)
    for name in ("instructor", "glossary", "reproducing", "results", "methods"):
        (folder / f"docs/{name}.md").write_text(f"# {name}\n\n[a table](../results/trust.csv)")
    shutil.copy(shipped("docs") / "start-mri.png", folder / "docs")
    patch.setattr(building, "shipped", lambda n: folder / n if n == "docs" else shipped(n))
    patch.setattr(building, "MODEL_CARD", str(folder / "docs/results.md"))
    patch.setattr(building, "API_MODULES", ())
    patch.chdir(folder)
    cells = [
        new_markdown_cell(f"# 00 · Start\n\n{text}"),
        new_code_cell(EXERCISE, metadata={"tags": ["exercise"]}),
        *more_cells,
        new_code_cell("secret_copy", metadata={"tags": ["solution", "copy"]}),
        new_markdown_cell("secret_answers", metadata={"tags": ["answers"]}),
    ]
    notebook = new_notebook(cells=cells, metadata={"recon_kit": {}})
    nbformat.write(notebook, folder / "report/notebooks/00_start.ipynb")
    return "report"


@pytest.fixture
def report(tmp_path, monkeypatch):
    return lambda text: write_report(tmp_path, monkeypatch, text)


def last_of_four_panels(level):
    images = dict.fromkeys("abc", np.eye(2)) | {"d": level * np.ones((2, 2))}
    return viz.show_images(images, limits=(0, 1))


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    frames = slider_frames(last_of_four_panels, {"level": ([0.2, 0.8], 0.2)})
    png = base64.b64encode(last_of_four_panels(0.2).png()).decode()
    picture = new_output("display_data", {"image/png": png}, metadata={"widget": frames})
    folder = tmp_path_factory.mktemp("book")
    with pytest.MonkeyPatch.context() as patch:
        write_report(folder, patch, TEXT, new_code_cell("explore()", outputs=[picture]))
        patch.setattr(building, "API_MODULES", ("recon_kit", "recon_kit.parts", "recon_kit.study"))
        (folder / "report/tables/claims.csv").write_text("the quick run's")
        assert main(["book", "report"]) == 0
    return folder / "report"


@pytest.fixture(scope="module")
def checks():
    if not (shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on the PATH")
    return runpy.run_path(Path(__file__).parents[2] / ".ci/check_book.py")


@pytest.fixture(scope="module")
def phone(checks):
    with checks["phone"]() as page:
        yield page


def read(page):
    return BeautifulSoup(page.read_text("utf-8"), "html.parser")


def search(phone, book, query):
    phone.goto(f"{(book / 'search.html').as_uri()}?q={quote(query)}")
    phone.get_by_text("Sections with").wait_for()
    return phone.locator("#search-results a[href^='notebooks/00'], a[href^='claims.html?']")


@pytest.mark.parametrize("query", ["de pierro's", "De Pierro’s", '"De  Pierro`s"'])
def test_the_search_lands_on_a_phrase_with_any_apostrophe(phone, book, checks, query):
    hits = search(phone, book, query)
    assert hits.all_inner_texts() == ["00 · Start › The data step"]
    hits.click()
    checks["expect"](phone.locator("article mark").first).to_be_in_viewport()
    assert "".join(phone.locator("article mark").all_inner_texts()) == "De Pierro’s"


def test_the_search_tries_single_words_and_finds_claims_but_no_answers(phone, book):
    assert search(phone, book, "pixels counts").all_inner_texts() == ["00 · Start"]
    assert search(phone, book, "ivided").count() == search(phone, book, "secret").count() == 0
    with (shipped("results") / "claims.csv").open(encoding="utf-8") as file:
        claim = next(csv.DictReader(file))
    search(phone, book, claim["claim"]).get_by_text(claim["paper"]).click()
    assert phone.locator("td mark").first.inner_text() == claim["claim"]


def test_a_phone_shows_the_panel_that_changes_and_the_verdicts(phone, book, checks):
    phone.goto((book / "notebooks/00_start.html").as_uri())
    checks["check_slider"](phone.locator(".slider"))
    picture, panel = phone.locator(".slider img"), last_of_four_panels(0.2).axes[-1].get_position()
    box = picture.bounding_box()
    left, right = box["x"] + box["width"] * panel.intervalx
    assert box["x"] < 0 <= left and left + 150 < right <= checks["PHONE"]["width"]
    phone.goto((book / "claims.html").as_uri())
    checks["check_verdicts"](phone)


def test_the_front_page_opens_the_cell_to_copy(phone, book, checks):
    phone.goto((book / "index.html").as_uri())
    assert (book / phone.get_by_role("link", name="One notebook").get_attribute("href")).exists()
    phone.get_by_role("link", name="lab 00", exact=True).click()
    checks["expect"](phone.get_by_text("secret_copy")).to_be_in_viewport()


def test_each_recorded_table_has_an_anchor_and_is_the_file_that_is_downloaded(book):
    page, files = read(book / "recorded.html"), list(shipped("results").glob("*.csv"))
    sections = {section["id"]: section for section in page.find_all("section")}
    for file in (*files, shipped("results") / "provenance.json"):
        link = sections[file.stem].find("a", download=True)["href"]
        assert (book / link).read_bytes() == file.read_bytes()
    for file in files:
        shown = [[c.text for c in row(["th", "td"])] for row in sections[file.stem]("tr")]
        assert shown == list(csv.reader(file.read_text("utf-8").splitlines())), file
    assert len(files) > 50 and read(book / "docs/methods.html").select("[href$='html#trust']")

    claims = read(book / "claims.html")
    link = claims.find("a", string="claims.csv")["href"]
    rows = list(csv.DictReader((book / link).read_text("utf-8").splitlines()))
    verdicts = [cell.text for cell in claims.select("article td:last-child")]
    assert rows and [row["verdict"] for row in rows] == verdicts[: len(rows)]
    for row, shown in zip(rows, claims.select("article tbody tr"), strict=False):
        names = [file.removesuffix(".csv") for file in row["evidence"].split("; ")]
        assert [a["href"] for a in shown("a")] == [f"recorded.html#{name}" for name in names]
        assert set(names) <= set(sections)


def test_the_reference_links_to_the_manual_and_has_no_filler(book):
    reference = read(book / "reference.html").article
    assert reference.find("a", href="docs/methods.html").text == "docs/methods.md"
    assert not re.search("Alias for field|Should be overridden|_SupportsArray", reference.text)
    assert reference.find(id="recon_kit.study.Case") and reference.find(id="recon_kit.parts.DWT")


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
    assert not list(tmp_path.glob("s/**/cells_to_copy.ipynb"))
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
