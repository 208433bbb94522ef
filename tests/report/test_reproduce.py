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
print(os.environ.get("RECON_KIT_SCHEDULER"), "cores:", os.environ.get("LOKY_MAX_CPU_COUNT"))
from recon_kit import viz
table = pd.DataFrame({"name": ["<b>"], "@": ["=1+1"], "profile": [profile]})
viz.publish(table, "table", "A <i> caption")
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
            cells=[new_markdown_cell(f"# {name}\n$x^2$"), parameters, new_code_cell(code)]
        )
        notebook.metadata.language_info = {"name": "python"}
        nbformat.write(notebook, folder / f"{name}.ipynb")
    monkeypatch.setattr(reproduce, "notebook_folder", lambda: folder)
    return folder


def test_a_failure_names_its_cell_and_the_rest_is_still_reported(lessons, tmp_path, capsys):
    out = tmp_path / "my report é {a}"
    assert main(["reproduce", "--out", str(out)]) == 1
    error = capsys.readouterr().err
    assert "00_bad.ipynb failed in cell In [3], which begins `1 / 0  # oops`: ZeroDivision" in error
    assert (out / "tables/table.csv").read_text() == "name,'@,profile\n<b>,'=1+1,quick\n"
    assert (out / "figures/figure.png").read_bytes().startswith(b"\x89PNG")
    bad, good, index = (
        (out / f"{name}.html").read_text("utf-8")
        for name in ("notebooks/00_bad", "notebooks/01_good", "index")
    )
    assert "failed to run" in index and "ZeroDivisionError" in bad
    assert ">&lt;b&gt;</td>" in good and "A &lt;i&gt; caption" in good
    assert 'aria-label="x^2"' in good and 'alt="Images side by side: a."' in good
    assert len(list(out.glob("_frames/01_good-*-*-?.webp"))) == 2


def test_quick_notebooks_share_out_the_cores(lessons, tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce.joblib, "cpu_count", lambda: 6)
    (failure,) = reproduce.reproduce("quick", None, tmp_path / "out")
    assert "00_bad" in failure
    assert "cores: 3" in (tmp_path / "out/notebooks/01_good.ipynb").read_text(encoding="utf-8")
    assert os.environ.get("LOKY_MAX_CPU_COUNT") != "3"


def test_bad_requests_are_refused_before_anything_runs(lessons, capsys):
    assert main(["reproduce", "--only", "42"]) == 1
    assert "01_good" in capsys.readouterr().err
    assert main(["reproduce", "--out", str(lessons.parent)]) == 1
    assert "overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["index.html", "tables/claims.csv", "notebooks/01_good.ipynb"])
def test_a_folder_of_other_files_is_left_alone(lessons, tmp_path, capsys, name):
    (file := tmp_path / "mine" / name).parent.mkdir(parents=True)
    file.write_bytes(content := (lessons / "01_good.ipynb").read_bytes())
    for command in (["reproduce", "--only", "00", "--out"], ["book", "a", "--without-solutions"]):
        assert main([*command, str(tmp_path / "mine")]) == 1
        assert "--overwrite" in capsys.readouterr().err
    assert main(["book", str(tmp_path / "mine")]) == 1
    assert [each.read_bytes() for each in (tmp_path / "mine").rglob("*.*")] == [content]


def test_a_report_grows_but_a_notebook_is_replaced_only_on_request(lessons, tmp_path):
    out = tmp_path / "out"
    reproduce.reproduce("paper", ["00"], out)
    with pytest.raises(FileExistsError, match=r"00_bad\.ipynb exists.*--overwrite"):
        reproduce.reproduce("quick", ["00"], out)
    reproduce.check_replaces_nothing(out, [out / "notebooks/01_good.ipynb"])
    reproduce.reproduce("quick", ["00"], out, overwrite=True)
    assert nbformat.read(out / "notebooks/00_bad.ipynb", 4).metadata.recon_kit.profile == "quick"


def test_a_lab_brings_its_papers_notebooks():
    def names(*only):
        return [path.stem for path in reproduce.select_notebooks(only)]

    assert names("4") == names("04_pam_mri") == ["04_pam_mri", "04_wu2024_mri"]
    assert names("08_choi2018") == ["08_choi2018"]


def test_the_scheduler_reaches_the_notebooks(lessons, tmp_path, monkeypatch, capsys):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        arguments = ["reproduce", "--only", "01", "--out", str(tmp_path / "out")]
        assert main([*arguments, "--scheduler", address]) == 1
    assert "No Dask scheduler answers" in capsys.readouterr().err
    monkeypatch.setattr(reproduce, "connect", io.StringIO)
    assert reproduce.reproduce("quick", ["01"], tmp_path / "out", address) == []
    assert address in (tmp_path / "out/notebooks/01_good.ipynb").read_text(encoding="utf-8")
    assert not os.environ.get("RECON_KIT_SCHEDULER")


def test_the_authors_weights_are_checked_before_anything_runs(lessons, tmp_path, capsys):
    arguments = ["reproduce", "--out", str(tmp_path / "out"), "--mwcnn", str(tmp_path)]
    assert main(arguments) == 1
    assert "both --mwcnn and --ircnn" in capsys.readouterr().err
    assert main([*arguments, "--ircnn", str(tmp_path / "modelgray.mat")]) == 1
    assert "2.mat" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_the_authors_weights_reach_the_notebooks_of_their_solver(tmp_path, monkeypatch):
    given = {}
    monkeypatch.setattr(reproduce, "load_network", str)
    monkeypatch.setattr(reproduce, "_execute", lambda s, _, p: given.update({s.stem: p}))
    reproduce.reproduce("quick", None, tmp_path, mwcnn=tmp_path, ircnn=tmp_path / "a.mat")
    reached = {name for name, found in given.items() if found.get("mwcnn") == str(tmp_path)}
    assert reached == {"04_wu2024_mri", "05_wu2024_pet", "07_wu2024_anova"}
