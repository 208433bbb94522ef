"""The two promises: what a release wrote still opens, and what was written for it still runs.

Its notebooks run whole in .ci/run. Add a folder and a ``surface.json`` for each later release.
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
import pytest

import recon_kit as rk
from recon_kit.cli import main
from recon_kit.methods.registry import METHODS

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/surface.json"))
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


def test_its_files_open_whole(release, monkeypatch):
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    open_all = runpy.run_path(release.with_name("open_files.py"))["open_all"]
    opened = {Path(name).name for name in open_all(release / "files")}
    stored = {path.name for path in (release / "files").rglob("*.*")}
    inputs = {"expected.npz", "head.npy", "level-26.safetensors", "admm-net.safetensors"}
    assert stored - opened == inputs


def test_its_calls_take_the_same_arguments(surface):
    for name, released in surface["calls"].items():
        call = rk.PETScan.from_radon if name == "from_radon" else getattr(rk, name)
        today = inspect.signature(call).parameters
        for position, (argument, kind, default) in enumerate(released):
            assert repr(today[argument].default) == default, (name, argument)
            if kind == "POSITIONAL_OR_KEYWORD":
                assert list(today)[position] == argument and today[argument].kind.name == kind
        added = [each for each in today.values() if each.name not in [row[0] for row in released]]
        assert all(each.default is not each.empty or "VAR" in each.kind.name for each in added)


def test_its_methods_keep_their_options_and_scans(surface):
    for name, (options, kinds) in surface["methods"].items():
        assert set(options) <= set(METHODS[name].options) and set(kinds) <= set(METHODS[name].kinds)


def test_its_commands_keep_their_flags_and_choices(surface, capsys):
    for command, words in surface["commands"].items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(words) <= set(re.findall(r"[\w-]+", capsys.readouterr().out))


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


def test_todays_lessons_import_only_what_is_promised():
    for module, name in imports(Path(__file__).parents[2] / "notebooks"):
        assert LESSON_MODULES.fullmatch(module), module
        promised = getattr(import_module(module), "__all__", [])
        assert name in promised or LESSON_MODULES.fullmatch(f"{module}.{name}"), (module, name)
