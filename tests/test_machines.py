"""Other people's machines, as far as a Linux CPU can stand in for them."""

import os
import subprocess
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import recon_kit as rk
from recon_kit.methods.registry import METHODS
from recon_kit.priors.symmetry import turn
from recon_kit.study import runner

# These build small constants, or project, on the CPU whatever the device is.
ON_THE_CPU = {"dct_filters", "cosine_basis", "haar_basis", "_spline_wavelets", "projector.py"}


class WhatAppleLacks(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        for tensor in tree_leaves(result):
            if not isinstance(tensor, torch.Tensor):
                continue
            if tensor.dtype in (torch.float64, torch.complex128) or tensor.layout != torch.strided:
                stack = traceback.extract_stack()
                places = {f.name for f in stack} | {Path(f.filename).name for f in stack}
                if not places & ON_THE_CPU:
                    self.found.add(next(str(f) for f in stack[::-1] if "recon_kit" in f.filename))
        return result


@pytest.mark.parametrize(
    ("method", "kind"),
    [(name, kind) for name, each in METHODS.items() for kind in each.kinds if kind != "custom"],
)
def test_no_method_needs_float64_or_sparse_matrices_on_its_device(head, method, kind):
    image = head[::2, ::2]
    scan = {
        "mri": rk.simulate_mri(image, rk.radial_mask(image.shape, lines=12), 0.01),
        "pet": rk.simulate_pet(image),
        "rician": rk.RicianScan(image, 0.05),
    }[kind]
    options = {"iterations": 3} if "iterations" in METHODS[method].options else {}
    with WhatAppleLacks() as watch:
        rk.reconstruct(scan, method, device="cpu", **options)
    assert watch.found == set()


def test_the_watch_sees_float64():
    doubles = torch.zeros(2, 2, dtype=torch.float64)
    with WhatAppleLacks() as watch:
        turn(doubles, 1)
    assert watch.found


def test_two_runs_at_once_share_a_cache(head, tmp_path):
    script = """
import sys, numpy as np, recon_kit as rk
from recon_kit.study import cases, runner
head = np.load(sys.argv[1])
scans = [rk.simulate_mri(head, rk.radial_mask(head.shape, lines=n)) for n in range(8, 20)]
todo = [cases.Case(str(n), head, scan) for n, scan in enumerate(scans)]
np.save(sys.argv[2], [each.image for each in runner.run_cases(todo, {"tv": "tv"}).values()])
"""
    np.save(tmp_path / "head.npy", head)
    outputs = [tmp_path / f"{name}.npy" for name in "ab"]
    command = [sys.executable, "-c", script, tmp_path / "head.npy"]
    runs = [subprocess.Popen([*command, output]) for output in outputs]
    assert [run.wait() for run in runs] == [0, 0]
    np.testing.assert_allclose(*map(np.load, outputs), atol=1e-6)
    assert [rk.load_result(path) is not None for path in runner.cache_folder().iterdir()] == [
        True
    ] * 12


def test_the_commands_work_where_the_default_encoding_is_not_utf8(tmp_path):
    legacy = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    for arguments in (["labs", "labs"], ["reproduce", "--only", "01"]):
        command = [sys.executable, "-m", "recon_kit.cli", *arguments]
        subprocess.run(command, cwd=tmp_path, env=os.environ | legacy, check=True)
    for made in ("labs/01_forward_models.ipynb", "report/notebooks/01_forward_models.html"):
        assert "Exercise 1 ·" in (tmp_path / made).read_text("utf-8")
