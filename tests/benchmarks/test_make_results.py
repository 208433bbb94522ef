"""`make results` in a small repository of its own, and the tables that it writes into the docs."""

import base64
import json
import shutil
import subprocess

import nbformat
import pandas as pd
import pytest

from benchmarks import documented, results
from recon_kit.report.reproduce import notebook_folder
from recon_kit.viz.picture import Picture

BLOCKS = [
    (page, found[2], found[3])
    for page in documented.PAGES
    for found in documented.BLOCK.finditer((documented.ROOT / page).read_text("utf-8"))
]


@pytest.mark.parametrize(("page", "title", "text"), BLOCKS, ids=[each[1] for each in BLOCKS])
def test_the_docs_show_the_recorded_tables(page, title, text):
    assert text == documented.block(title), f"{page}: run python -m benchmarks.documented"


def test_it_runs_every_notebook_of_the_papers():
    assert set(results.PAPERS) == {path.stem for path in notebook_folder().glob("papers/*.ipynb")}


@pytest.fixture
def ran(tmp_path, monkeypatch):
    """The names of the notebooks that were run. Each publishes one table and two figures."""
    names = []

    def run_notebook(source, target, parameters):
        names.append(source.stem)
        metadata = {"recon_kit": {"name": f"of-{source.stem}"}}
        table = nbformat.v4.new_output("display_data", {"text/csv": "x\n1\n"}, metadata=metadata)
        picture = {"image/png": base64.b64encode(Picture(1, 1).png()).decode()}
        figures = [
            nbformat.v4.new_output("display_data", picture, metadata={"recon_kit": {"name": name}})
            for name in ("ding2020-figure14", "wu2024-figure01")
        ]
        cell = nbformat.v4.new_code_cell(outputs=[table, *figures])
        notebook = nbformat.v4.new_notebook(cells=[cell])
        target.parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, target)
        return "Liu failed" if source.stem == "10_liu2018" else None

    for folder in ("results", "docs", "recon_kit"):
        (tmp_path / folder).mkdir()
    for name in (*documented.PAGES, "recon_kit/code.py"):
        (tmp_path / name).write_text("# A file\n")
    shutil.copy(results.ROOT / ".gitignore", tmp_path)
    monkeypatch.setattr(results, "ROOT", tmp_path)
    monkeypatch.setattr(results, "run_notebook", run_notebook)
    monkeypatch.setattr("recon_kit.report.collect.forest", lambda _: Blank())
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")  # so that it is restored afterwards
    subprocess.run(["git", "init", "-q"], cwd=tmp_path, check=True)
    commit()
    return names


class Blank:
    def png(self):
        return b""


def commit():
    results.git("add", "-A")
    results.git("-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-qm", "x")


def test_it_resumes_until_the_code_changes(ran, tmp_path):
    results.main(["08_choi2018"])
    commit()  # of results only
    with pytest.raises(SystemExit, match="Liu failed"):
        results.main(["08_choi2018", "10_liu2018", "09_ding2020"])
    assert ran == ["08_choi2018", "10_liu2018", "09_ding2020"]
    provenance = json.loads((tmp_path / "results/provenance.json").read_text())
    made = {file.stem: provenance[file.name]["commit"] for file in tmp_path.glob("results/*.csv")}
    assert set(made) == {"of-08_choi2018", "of-09_ding2020", "claims", "questions"}
    assert set(made.values()) == {results.git("rev-parse", "HEAD~")[:7]}
    assert pd.read_csv(tmp_path / "results/of-09_ding2020.csv")["x"].item() == 1
    assert [file.stem for file in tmp_path.glob("results/*.png")] == ["ding2020-figure14"]

    (tmp_path / "recon_kit/code.py").write_text("changed = True\n")
    with pytest.raises(SystemExit, match=r"recon_kit/code\.py"):
        results.main(["08_choi2018"])
    assert len(ran) == 3
    commit()
    results.main(["08_choi2018"])
    assert len(ran) == 4


def test_the_claims_can_be_judged_again_without_running_a_notebook(ran, tmp_path):
    shutil.copy(documented.ROOT / "results/ding2020-images.csv", tmp_path / "results")
    results.main(["claims"])
    judged = pd.read_csv(tmp_path / "results/claims.csv").dropna(subset="effect")
    assert not ran and set(judged["evidence"]) == {"ding2020-images.csv"}


def test_a_notebooks_text_may_change_after_a_run_but_its_code_may_not(ran, tmp_path):
    (tmp_path / "notebooks").mkdir()
    found = []
    for text, code in (("Before", "x = 1"), ("After", "x = 1"), ("After", "x = 2")):
        cells = [nbformat.v4.new_markdown_cell(text), nbformat.v4.new_code_cell(code)]
        nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "notebooks/a.ipynb")
        commit()
        found.append(results.clean_commit())
    assert found[0] == found[1] != found[2]
