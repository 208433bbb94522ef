import pkgutil
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import yaml

import recon_kit as rk
from recon_kit.methods.registry import METHODS

ROOT = Path(__file__).parents[1]
CONDA_NAMES = {"pytorch": "torch", "matplotlib-base": "matplotlib"}


def test_environment_file_agrees_with_pyproject():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    listed = yaml.safe_load((ROOT / "environment.yml").read_text(encoding="utf-8"))["dependencies"]
    conda = {
        re.sub(r"^[\w-]+", lambda name: CONDA_NAMES.get(name[0], name[0]), entry)
        for entry in listed
        if isinstance(entry, str)
    }
    wanted = {*project["dependencies"], *project["optional-dependencies"]["lab"]}
    assert conda == wanted | {"pip", "python" + project["requires-python"]}


def test_the_wheel_holds_lessons_weights_and_tables(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    names = set(zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist())
    wanted = {f"recon_kit/notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb")}
    for pattern in ("recon_kit/**/*.safetensors", "recon_kit/**/*.csv", "recon_kit/**/*.j2"):
        wanted |= {path.relative_to(ROOT).as_posix() for path in ROOT.glob(pattern)}
    assert len(wanted) >= 11 and wanted | {"data_fetch/manifest.json"} <= names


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
