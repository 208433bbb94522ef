"""The two promises: what a release wrote still opens, and what was written for it still runs.

Each release's folder holds the files that it wrote. From 10fd4c1 on, it also holds its notebooks,
and in ``surface.json`` its names, signatures, flags and CSV columns. The notebooks run in .ci/run.
"""

import ast
import inspect
import json
import re
import runpy
from importlib import import_module
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.course.exercises import EXERCISES
from recon_kit.methods.registry import METHODS
from recon_kit.report.collect import write_report

ROOT = Path(__file__).parents[2]
RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
STORED = sorted(Path(__file__).parent.glob("*/files"))
OURS = ("recon_kit", "data_fetch")
LESSON_MODULES = re.compile(r"data_fetch|recon_kit(\.(viz|course|parts|study|papers(\.\w+)?))?")


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def surface(release):
    return json.loads((release / "surface.json").read_text("utf-8"))


def imports(folder):
    """Each (module, name) that the notebooks import from us."""
    cells = [c for path in folder.rglob("*.ipynb") for c in nbformat.read(path, 4).cells]
    code = [re.sub(r"(?m)^( *)[%!].*", r"\1pass", c.source) for c in cells if c.cell_type == "code"]
    nodes = [node for each in code for node in ast.walk(ast.parse(each))]
    found = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    return {(n.module, a.name) for n in found for a in n.names if n.module.startswith(OURS)}


def promised_object(name):
    """``name`` is a name in the package, or ``module:name`` for a module that lessons import."""
    if name == "from_radon":
        return rk.PETScan.from_radon
    module, _, name = name.rpartition(":")
    module = import_module(module or "recon_kit")
    assert name in module.__all__, f"{name} has left {module.__name__}.__all__"
    return getattr(module, name)


@pytest.mark.parametrize("folder", STORED, ids=lambda path: path.parent.name)
def test_its_files_open_whole(folder, monkeypatch):
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    open_all = runpy.run_path(Path(__file__).with_name("open_files.py"))["open_all"]
    opened = {Path(name).name for name in open_all(folder)}
    stored = {path.name for path in folder.rglob("*.*")}
    inputs = {"expected.npz", "head.npy", "level-26.safetensors", "admm-net.safetensors"}
    assert opened and stored - opened <= inputs


def test_its_calls_take_the_same_arguments(surface):
    for name, released in surface["calls"].items():
        call = promised_object(name)
        if released is None:  # a constant, a module or an exception has no signature
            continue
        today = inspect.signature(call).parameters
        for position, (argument, kind, default) in enumerate(released):
            if kind.startswith("VAR"):  # a caller never writes the name of *args or **options
                assert kind in [each.kind.name for each in today.values()], (name, argument)
                continue
            assert argument in today, (name, argument)
            # A required argument may gain a default, and an axis label may be reworded.
            if default != repr(inspect.Parameter.empty) and argument != "label":
                assert repr(today[argument].default) == default, (name, argument)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert list(today)[position] == argument and today[argument].kind.name == kind
        added = [each for each in today.values() if each.name not in [row[0] for row in released]]
        assert all(each.default is not each.empty or "VAR" in each.kind.name for each in added)


def test_its_methods_keep_their_options_and_scans(surface):
    for name, (options, regimes) in surface["methods"].items():
        assert set(options) <= set(METHODS[name].options), name
        assert set(regimes) <= set(METHODS[name].regimes), name


def test_its_commands_keep_their_flags_and_choices(surface, capsys):
    for command, words in surface["commands"].items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(words) <= set(re.findall(r"[\w-]+", capsys.readouterr().out))


def test_tables_begin_with_their_released_columns(surface, tmp_path):
    (tmp_path / "class/ada").mkdir(parents=True)
    nbformat.write(nbformat.v4.new_notebook(), tmp_path / "class/ada/06_rician.ipynb")
    assert main(["mark", str(tmp_path / "class"), "-o", str(tmp_path / "marks.csv")]) == 0
    write_report([], tmp_path)
    tables = [tmp_path / "marks.csv", tmp_path / "tables/claims.csv", ROOT / "results/claims.csv"]
    for table in tables:
        released = surface["columns"][table.name]
        assert list(pd.read_csv(table).columns[: len(released)]) == released, table


def test_its_scans_keep_their_members(head):
    shared = ["shape", "data", "forward", "adjoint", "cost", "prox", "initial"]
    coils = rk.MRIScan(rk.simulate_mri(head, np.ones(head.shape), coils=2).data)
    for scan, members in [
        (coils, ["mask", "real", "sensitivities"]),
        (rk.simulate_pet(head), ["scale", "background"]),
        (rk.RicianScan(head, 0.1), ["mask", "sigma"]),
    ]:
        assert all(getattr(scan, member) is not None for member in shared + members)
        assert scan.prox(head, 1.0, passes=2).shape == head.shape
    assert isinstance(coils, rk.MRIScan)


def test_what_its_notebooks_import_is_there(release):
    names = imports(release / "notebooks")
    assert len(names) >= 58
    for module, name in names:
        exec(f"from {module} import {name}", {})


def test_its_exercises_keep_their_names(release):
    cells = [c for path in release.rglob("*.ipynb") for c in nbformat.read(path, 4).cells]
    names = {name for cell in cells for name in re.findall(r'check\("(.+?)", ', cell.source)}
    assert names and names <= set(EXERCISES)


def test_todays_lessons_import_only_what_is_promised():
    for module, name in imports(ROOT / "notebooks"):
        assert LESSON_MODULES.fullmatch(module), module
        promised = getattr(import_module(module), "__all__", [])
        assert name in promised or LESSON_MODULES.fullmatch(f"{module}.{name}"), (module, name)
