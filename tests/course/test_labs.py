import ast
import re
import subprocess
import sys
import types
from itertools import pairwise

import nbformat
import numpy as np
import pytest

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.report.reproduce import select_lessons

MASTERS = select_lessons(None)


def tagged(path, tag):
    cells = nbformat.read(path, 4).cells
    return [cell.source for cell in cells if tag in cell.metadata.get("tags", [])]


TO_COPY = {
    re.findall(r"(?m)^def (\w+)", cell)[-1]: cell
    for path in MASTERS
    for cell in tagged(path, "copy")
}


@pytest.mark.parametrize("path", MASTERS, ids=lambda path: path.stem)
def test_each_lab_has_the_parts_of_a_lesson(path):
    cells = nbformat.read(path, 4).cells
    text = "\n".join(cell.source for cell in cells)
    parts = ["**Goals.", "**Time.", "**Prerequisites.", "## Summary", "**Further reading."]
    parts += ["· Write.", "· Predict.", "· Build.", "https://", "viz.explore("]
    assert [part for part in parts if part not in text] == []
    numbers = [int(number) for number in re.findall(r"\*\*Exercise (\d+)", text)]
    assert numbers == list(range(1, len(tagged(path, "exercise")) + 1))
    for before, cell in pairwise(cells):
        if "exercise" in cell.metadata.get("tags", []):
            assert "<summary>A hint" in before.source
            assert '"""' in cell.source or cell.source.startswith("# BEGIN SOLUTION")
    assert tagged(path, "parameters") and not any(cell.get("outputs") for cell in cells)
    first_code = next(cell.source for cell in cells if cell.cell_type == "code")
    assert [first_code] == tagged(MASTERS[0], "install")


def test_students_get_no_solution_and_instructors_get_all(tmp_path):
    assert (
        main(["labs", str(tmp_path / "é 1")]) == main(["labs", str(tmp_path), "--solutions"]) == 0
    )
    assert "# Glossary" in (tmp_path / "é 1/glossary.md").read_text("utf-8")
    for master in MASTERS:
        student, instructor = (
            tmp_path / "é 1" / master.name,
            tmp_path / f"{master.stem}_solutions.ipynb",
        )
        cells = zip(*(tagged(p, "exercise") for p in (master, student, instructor)), strict=True)
        for marked, blank, solved in cells:
            solution = re.search(r"BEGIN SOLUTION\n(.*?) *# END", marked, re.S)[1]
            assert solution in solved and "SOLUTION" not in blank + solved
            assert not any(line in blank for line in solution.splitlines() if len(line) > 20)
        assert all("def " not in cell for cell in tagged(student, "solution"))
        assert not tagged(student, "answers")
        assert nbformat.read(student, 4).cells[0].source.endswith('student_id = ""')
        assert tagged(instructor, "answers") == tagged(master, "answers")
        nbformat.validate(nbformat.read(student, 4))


def test_students_get_the_guide_and_the_cells_to_copy_unless_those_are_withheld(tmp_path):
    main(["labs", str(tmp_path / "all"), "--package", "a.whl"])
    main(["labs", str(tmp_path / "less"), "--without-cells-to-copy"])
    for name in ("your_own_method", "cells_to_copy"):
        (install,) = tagged(tmp_path / f"all/guides/{name}.ipynb", "install")
        assert "package = 'a.whl'" in install
    notebook = nbformat.read(tmp_path / "all/guides/cells_to_copy.ipynb", 4)
    nbformat.validate(notebook)
    assert [c.source for c in notebook.cells if c.cell_type == "code"][1:] == [*TO_COPY.values()]
    assert [path.stem for path in tmp_path.glob("less/guides/*")] == ["your_own_method"]
    files = [path.read_text("utf-8") for path in tmp_path.glob("less/**/*.*")]
    assert len(TO_COPY) >= 3 and not any(f"def {name}(" in f for name in TO_COPY for f in files)


def test_a_students_work_is_never_overwritten(tmp_path, capsys):
    work = tmp_path / MASTERS[0].name
    work.write_text("my answers")
    assert main(["labs", str(tmp_path)]) == main(["labs", str(tmp_path), "--solutions"]) == 0
    assert work.read_text() == "my answers" and f"Kept {work}" in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.ipynb"))) == 2 * len(MASTERS)
    assert main(["labs", str(work)]) == 1 and "is a file" in capsys.readouterr().err


@pytest.mark.parametrize("path", MASTERS[1:6], ids=lambda path: path.stem)
def test_the_first_labs_explain_at_length(path):
    text = " ".join(c.source for c in nbformat.read(path, 4).cells if c.cell_type == "markdown")
    assert len(re.findall(r"[A-Za-z']{2,}", re.sub(r"\$.*?\$|<.*?>", "", text))) >= 1200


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


@pytest.mark.parametrize("name", TO_COPY)
def test_a_cell_to_copy_runs_alone_and_its_example_runs_on_the_device_that_is_asked_for(
    name, capsys
):
    exec(TO_COPY[name], names := {})
    assert "Limits:" in names[name].__doc__ and "device" in names[name].__doc__
    assert "dB" in capsys.readouterr().out

    statements = ast.parse(TO_COPY[name]).body
    end = max(n for n, each in enumerate(statements) if isinstance(each, ast.FunctionDef))
    example, method = "\n".join(map(ast.unparse, statements[end + 1 :])), names[name]
    names[name] = lambda *given, **options: method(*given, **options | {"device": "nowhere"})
    with pytest.raises((ValueError, RuntimeError), match="nowhere"):
        exec(example, names)


def copied(number):
    """The one function of a lab's cell to copy, which may know only ``rk.denoise`` of us."""
    (cell,), names = tagged(select_lessons([number])[0], "copy"), {}
    (name,) = re.findall(r"(?m)^def (\w+)", cell)
    exec(cell, names)
    names["rk"] = types.SimpleNamespace(denoise=rk.denoise)
    return names[name]


def with_phase(image):
    return image * np.exp(1j + 2j * np.linspace(0, 1, len(image)) ** 2)


@pytest.mark.parametrize(("real", "noise", "units"), [(True, 0.001, 1000), (False, 0.02, 1e-6)])
def test_the_mri_cell_is_within_half_a_decibel_of_pam(head, real, noise, units):
    truth = head[:63] if real else with_phase(head)
    scan = rk.simulate_mri(truth, rk.radial_mask(truth.shape, acceleration=4), noise)
    found = copied("04")(units * scan.data, scan.mask, units * noise, real) / units
    assert rk.psnr(found, truth) > rk.psnr(rk.reconstruct(scan, "pam").image, truth) - 0.5
    assert real or np.abs(np.angle(found * truth.conj())[head > 0.3]).mean() < 0.1


def test_the_pet_cell_is_within_half_a_decibel_of_pam(head):
    scan = rk.simulate_pet(head, counts=5e5, background=5)
    gain = scan.scale / 1000  # so the image is in other units
    given = scan.data, lambda u: gain * scan.forward(u), lambda f: gain * scan.adjoint(f)
    found = copied("05")(*given, scan.background) / 1000
    assert rk.psnr(found, head) > rk.psnr(rk.reconstruct(scan, "pam").image, head) - 0.5


@pytest.mark.parametrize("lab", ["04", "05"])
def test_a_cell_to_copy_uses_the_denoiser_that_it_is_given(head, lab):
    mri, pet = rk.simulate_mri(head, rk.radial_mask(head.shape, 9)), rk.simulate_pet(head)
    given = (mri.data, mri.mask) if lab == "04" else (pet.data, pet.forward, pet.adjoint)
    method = copied(lab)
    kept, dimmed = (
        method(*given, iterations=6, denoiser=lambda image, _, gain=gain: gain * image)
        for gain in (1, 0.5)
    )
    assert np.isfinite(kept).all() and not np.allclose(kept, dimmed, rtol=0.01)


def test_the_cell_for_coils_is_within_half_a_decibel_of_auto():
    truth = with_phase(rk.example_image("head")[::2, ::2])
    mask = rk.cartesian_mask(truth.shape, 3, centre=0.19)
    kspace = rk.simulate_mri(truth, mask, 0.01, coils=6).data
    packaged = rk.reconstruct(rk.MRIScan(kspace)).image
    assert rk.psnr(copied("11")(1000 * kspace) / 1000, truth) > rk.psnr(packaged, truth) - 0.5
