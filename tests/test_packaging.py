import os
import pkgutil
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement

import recon_kit as rk
from recon_kit.methods.registry import METHODS

ROOT = Path(__file__).parents[1]
# conda-forge lacks these, or has an older version.
LEFT_TO_PIP = ("recon-kit[", "dukpy", "sphinx-mathjax-offline")
CONDA_NAMES = {"pytorch": "torch", "matplotlib-base": "matplotlib"}


def test_environment_file_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))["dependencies"]
    conda = {
        re.sub(r"^[\w-]+", lambda name: CONDA_NAMES.get(name[0], name[0]), entry)
        for entry in listed
        if isinstance(entry, str)
    }
    needs = [*project["dependencies"], *project["optional-dependencies"]["lab"]]
    needs = [need for need in needs if not need.startswith(LEFT_TO_PIP)]
    wanted = {need.partition(">=")[0]: need for need in needs}  # the extra's bound is the higher
    assert conda == {*wanted.values(), "pip", "python" + project["requires-python"]}


def test_installing_on_colab_replaces_nothing_that_its_kernel_has_loaded():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    colab = dict(re.findall(r"(?m)^([\w-]+)==(.+)", (ROOT / ".ci/colab.txt").read_text("utf-8")))
    needs = [need for need in map(Requirement, project["dependencies"]) if need.name in colab]
    assert {need.name for need in needs} >= {"ipykernel", "ipywidgets"}
    assert [need for need in needs if colab[need.name] not in need.specifier] == []


def test_the_wheel_holds_lessons_weights_and_tables(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    names = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    wanted = {f"recon_kit/notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb")}
    for pattern in ("notebooks/*/*.ipynb", "docs/*"):
        wanted |= {f"recon_kit/{p.relative_to(ROOT).as_posix()}" for p in ROOT.glob(pattern)}
    for pattern in ("recon_kit/**/*.safetensors", "recon_kit/**/*.csv", "recon_kit/**/*.js*"):
        wanted |= {path.relative_to(ROOT).as_posix() for path in ROOT.glob(pattern)}
    wanted |= {p.relative_to(ROOT).as_posix() for p in ROOT.glob("recon_kit/course/book/[st]*/*")}
    assert len(wanted) >= 11 and wanted | {"data_fetch/manifest.json"} <= names


@pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("make"), reason="needs Linux's make"
)
@pytest.mark.parametrize("has_gpu", [False, True])
def test_make_tries_the_cpu_build_without_a_gpu_and_goes_on_if_it_fails(tmp_path, has_gpu):
    stand_ins = {
        "nvidia-smi": f"exit {int(not has_gpu)}",
        ".venv/bin/python": 'echo "$*" >> calls; case "$*" in *--index-url*) exit 1; esac',
    }
    (tmp_path / ".venv/bin").mkdir(parents=True)
    for name, script in stand_ins.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    only_path = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    subprocess.run(
        ["make", ".venv/.installed", "PYTHON=true"], cwd=tmp_path, env=only_path, check=True
    )
    *first, last = (tmp_path / "calls").read_text().splitlines()
    assert ["/whl/cpu" in call for call in first] == [True] * (not has_gpu)
    assert last.endswith("--constraint constraints.txt --editable .")


def test_the_readme_example_runs():
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[1]
    names = {}
    exec(code, names)
    assert rk.psnr(names["result"].image, names["image"]) > 28


def test_every_public_name_is_documented():
    reference = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in rk.__all__ if f"`{name}" not in reference] == []


def test_every_method_is_documented_and_every_mapped_function_exists():
    methods, papers = ((ROOT / f"docs/{n}.md").read_text("utf-8") for n in ("methods", "papers"))
    assert [name for name in METHODS if f'`"{name}"`' not in methods] == []
    names = re.findall(r"`(\w+\.\w+\.[\w.]+)`", papers)
    assert len(names) > 30 and all(pkgutil.resolve_name(f"recon_kit.{name}") for name in names)
