import re
import subprocess
import sys
import types
from functools import partial
from itertools import islice
from pathlib import Path

import nbformat
import numpy as np
import pytest
import torch
from PIL import Image

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.methods.denoisers import as_denoiser
from recon_kit.priors.frames import dct_filters
from recon_kit.report.reproduce import select_lessons
from recon_kit.solvers.pam import Penalties, pam

MASTERS = select_lessons(None)


def tagged(path, tag):
    cells = nbformat.read(path, 4).cells
    return [cell.source for cell in cells if tag in cell.metadata.get("tags", [])]


@pytest.mark.parametrize("path", MASTERS, ids=lambda path: path.stem)
def test_each_lab_has_the_parts_of_a_lesson(path):
    cells = nbformat.read(path, 4).cells
    text = "\n".join(cell.source for cell in cells)
    parts = ["**Goals.", "**Time.", "**Prerequisites.", "## Summary", "**Further reading."]
    parts += ["· Write.", "· Predict.", "· Challenge.", "viz.explore("]
    assert [part for part in parts if part not in text] == []
    numbers = [int(number) for number in re.findall(r"\*\*Exercise (\d+)", text)]
    assert numbers == list(range(1, len(tagged(path, "exercise")) + 1))
    assert tagged(path, "parameters") and not any(cell.get("outputs") for cell in cells)
    first_code = next(cell.source for cell in cells if cell.cell_type == "code")
    assert [first_code] == tagged(MASTERS[0], "install")


def test_students_get_no_solution_and_instructors_get_all(tmp_path):
    assert (
        main(["labs", str(tmp_path / "é 1")]) == main(["labs", str(tmp_path), "--solutions"]) == 0
    )
    for master in MASTERS:
        student, instructor = (
            tmp_path / "é 1" / master.name,
            tmp_path / f"{master.stem}_solutions.ipynb",
        )
        cells = zip(*(tagged(p, "exercise") for p in (master, student, instructor)), strict=True)
        for marked, blank, solved in cells:
            solution = re.search(r"BEGIN SOLUTION\n(.*?) *# END", marked, re.S)[1]
            assert solution in solved and "SOLUTION" not in blank + solved
            assert not any(line in blank for line in solution.splitlines() if line.strip())
        assert all(len(cell) < 40 for cell in tagged(student, "solution"))
        nbformat.validate(nbformat.read(student, 4))


def test_a_students_work_is_never_overwritten(tmp_path, capsys):
    work = tmp_path / MASTERS[0].name
    work.write_text("my answers")
    assert main(["labs", str(tmp_path)]) == main(["labs", str(tmp_path), "--solutions"]) == 0
    assert work.read_text() == "my answers" and f"Kept {work}" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.ipynb"))) == 2 * len(MASTERS)
    assert main(["labs", str(work)]) == 1 and "is a file" in capsys.readouterr().err


@pytest.mark.parametrize("package", ["", "my 'wheel'\".whl"])
def test_the_first_cell_installs_on_colab_alone(tmp_path, monkeypatch, package):
    main(["labs", str(tmp_path), "--package", package])
    (cell,), commands = tagged(tmp_path / MASTERS[0].name, "install"), []
    monkeypatch.setattr(subprocess, "run", lambda command, **_: commands.append(command))
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    exec(cell, {})
    assert not commands
    files = types.SimpleNamespace(upload=lambda: {"uploaded.whl": b""})
    monkeypatch.setitem(sys.modules, "google.colab", types.SimpleNamespace(files=files))
    exec(cell, {})
    assert commands[0][-3:] == ["install", "--quiet", package or "uploaded.whl"]


def run_single_cell(number):
    (cell,), names = tagged(select_lessons([number])[0], "solution"), {}
    assert len(cell.splitlines()) <= 65 and "reconstruct" not in cell and "from recon" not in cell
    exec(cell, names)
    return types.SimpleNamespace(**names)


def test_the_single_mri_cell_runs_alone_and_equals_the_package():
    cell = run_single_cell("04")
    options = {"plain": True, "peak": 1, "momentum": cell.momentum, "first_level": 40, "level": 8}
    packaged = rk.reconstruct(cell.scan, "pam", iterations=12, **options).image
    assert rk.psnr(cell.u, packaged.clip(0, 1)) > 50
    assert rk.psnr(cell.u, cell.truth) > rk.psnr(cell.scan.initial(), cell.truth) + 3


def test_the_single_pet_cell_runs_alone_and_equals_the_package():
    cell = run_single_cell("05")
    first = rk.reconstruct(cell.scan, "em", iterations=25).image
    states = pam(
        torch.from_numpy(first)[None],
        partial(cell.scan.prox, passes=8),
        dct_filters(),
        as_denoiser("mwcnn", torch.device("cpu")),
        Penalties(cell.xi, cell.mu, cell.alpha, cell.beta, cell.gamma),
        lambda *_: (torch.full((1, 1, 1), cell.lam), torch.full((1, 1, 1), cell.level / 255)),
        cell.momentum,
    )
    packaged = next(islice(states, cell.iterations - 1, None)).u[0]
    assert rk.psnr(cell.u, packaged.clip(0, 1)) > 50
    assert rk.psnr(cell.u, cell.truth) > rk.psnr(first, cell.truth) + 3


def test_the_recipes_run_and_improve_their_images(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/recipes.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    Path("my_slices").mkdir()
    Image.fromarray(np.uint8(255 * rk.example_image("brain-t1"))).save("my_slices/brain.png")
    (command,) = re.findall(r"^recon-kit (train .*?) --minutes", page, re.M)
    assert main([*command.split(), "--steps", "150", "--patch", "32", "--batch", "4"]) == 0
    recipes = re.findall(r"```python\n(.*?)```", page, re.S)
    assert len(recipes) == 4
    for code in recipes:
        names = {}
        exec(code, names)
        before, after = (rk.psnr(names[name], names["truth"]) for name in ("before", "after"))
        assert after > before + 0.3, code
