import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from recon_kit.cli import main
from recon_kit.study import reproduce

GOOD = """
import pandas as pd
from recon_kit import viz
viz.publish(pd.DataFrame({"name": ["<b>"], "profile": [profile]}), "table", "A <i> caption")
viz.publish(viz.show_images({"a": [[0, 1]]}), "figure", "A figure")
viz.explore(lambda n: viz.show_images({"a": [[0, n]]}), n=([1, 2], 2))
"""


@pytest.fixture
def lessons(tmp_path, monkeypatch):
    folder = tmp_path / "notebooks"
    folder.mkdir()
    for name, code in {"00_bad": "1 / 0  # oops", "01_good": GOOD}.items():
        parameters = new_code_cell("profile = None", metadata={"tags": ["parameters"]})
        notebook = new_notebook(
            cells=[new_markdown_cell(f"# {name}"), parameters, new_code_cell(code)]
        )
        notebook.metadata.language_info = {"name": "python"}
        nbformat.write(notebook, folder / f"{name}.ipynb")
    monkeypatch.setattr(reproduce, "notebook_folder", lambda: folder)
    return folder


def test_a_failure_names_its_cell_and_the_rest_is_still_reported(lessons, tmp_path, capsys):
    out = tmp_path / "my report é"
    assert main(["reproduce", "--out", str(out)]) == 1
    error = capsys.readouterr().err
    assert "00_bad.ipynb failed in cell In [3], which begins `1 / 0  # oops`: ZeroDivision" in error
    assert (out / "tables/table.csv").read_text() == "name,profile\n<b>,quick\n"
    assert (out / "figures/figure.png").read_bytes().startswith(b"\x89PNG")
    page = (out / "index.html").read_text(encoding="utf-8")
    assert (
        "ZeroDivisionError" in page
        and "&lt;b&gt;" in page
        and "<b>" not in page
        and "<i>" not in page
    )
    outputs = nbformat.read(out / "notebooks/01_good.ipynb", 4).cells[-1].outputs
    kinds = [kind for output in outputs for kind in output.get("data", {})]
    assert kinds.count("image/png") == 2 and not any("widget" in kind for kind in kinds)


def test_bad_requests_are_refused_before_anything_runs(lessons, capsys):
    assert main(["reproduce", "--only", "42"]) == 1
    assert "01_good" in capsys.readouterr().err
    assert main(["reproduce", "--out", str(lessons.parent)]) == 1
    assert "overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("path", reproduce._select(None), ids=lambda path: path.stem)
def test_each_lesson_is_clean_and_has_a_widget_and_parameters(path):
    cells = nbformat.read(path, 4).cells
    assert not any(cell.get("outputs") for cell in cells)
    assert any("viz.explore(" in cell.source for cell in cells)
    assert any("parameters" in cell.metadata.get("tags", []) for cell in cells)
