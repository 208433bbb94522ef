import io
import os
import socket

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from recon_kit.cli import main
from recon_kit.report import reproduce

GOOD = """
import os
import pandas as pd
print(os.environ["RECON_KIT_SCHEDULER"])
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
            cells=[new_markdown_cell(f"# {name}\n$x^2$ <script>"), parameters, new_code_cell(code)]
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


def test_a_page_has_its_equations_and_keeps_text_as_text(lessons, tmp_path):
    assert main(["reproduce", "--only", "01", "--out", str(tmp_path / "out")]) == 0
    page = (tmp_path / "out/notebooks/01_good.html").read_text(encoding="utf-8")
    assert "<msup>" in page and "$" not in page and "<script" not in page and "<i>" not in page
    assert 'alt="Images side by side: a."' in page and 'href="../index.html"' in page


def test_the_scheduler_reaches_the_notebooks(lessons, tmp_path, monkeypatch, capsys):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        arguments = ["reproduce", "--only", "01", "--out", str(tmp_path / "out")]
        assert main([*arguments, "--scheduler", address]) == 1
    assert "No Dask scheduler answers" in capsys.readouterr().err
    monkeypatch.setattr(reproduce, "connect", io.StringIO)
    assert main([*arguments, "--scheduler", address]) == 0
    assert address in (tmp_path / "out/notebooks/01_good.html").read_text(encoding="utf-8")
    assert not os.environ.get("RECON_KIT_SCHEDULER")
