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
from recon_kit import devices
from recon_kit.cli import main
from recon_kit.commands import fetch
from recon_kit.methods.registry import METHODS
from recon_kit.networks.pretrained import shipped_network
from recon_kit.physics.reconstructed import CorrelatedImage
from recon_kit.priors.symmetry import flip
from recon_kit.study import cache
from recon_kit.training.parallel import process_group

# These build small constants, or project, on the CPU whatever the device is.
ON_THE_CPU = {
    "_nearest_orthogonal",
    "dct_filters",
    "cosine_basis",
    "haar_basis",
    "_spline_wavelets",
    "system_matrix.py",
    "winograd.py",  # Only tensors on the CPU reach it.
}


class WhatAppleLacks(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if "norm" in str(operation) and torch.is_tensor(args[0]) and args[0].is_complex():
            self.found.add(f"a complex {operation}")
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
    ("method", "regime"),
    [
        (name, regime)
        for name, each in METHODS.items()
        for regime in ("one coil", "pet", "other", "image")
        if regime in each.regimes
    ],
)
def test_no_method_needs_float64_or_sparse_matrices_on_its_device(head, method, regime):
    image = head[::2, ::2]
    scan = {
        "one coil": rk.simulate_mri(image, rk.radial_mask(image.shape, lines=12), 0.01),
        "pet": rk.simulate_pet(image),
        "other": rk.RicianScan(image, 0.05),
        "image": CorrelatedImage(image),
    }[regime]
    options = {"iterations": 3} if "iterations" in METHODS[method].options else {}
    with WhatAppleLacks() as watch:
        rk.reconstruct(scan, method, device="cpu", **options)
    assert watch.found == set()


def test_coils_need_no_complex_norm(head):
    scan = rk.simulate_mri(head, rk.cartesian_mask(head.shape, 2), 0.01, coils=4)
    with WhatAppleLacks() as watch:
        rk.reconstruct(rk.MRIScan(scan.data), device="cpu")
        masks = rk.cartesian_mask((32, 32), 2, frames=4)
        frames = rk.simulate_mri(rk.example_series("cine", 4, 32), masks, 0.01, coils=4)
        rk.reconstruct([rk.MRIScan(each.data) for each in frames], series=True, device="cpu")
    assert not [each for each in watch.found if each.startswith("a complex")]
    with WhatAppleLacks() as watch:
        torch.linalg.vector_norm(scan.measured)
    assert watch.found


@pytest.mark.parametrize(("version", "device"), [(13, "cpu"), (14, "mps")])
def test_a_mac_s_gpu_is_chosen_only_if_it_has_a_fourier_transform(monkeypatch, version, device):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_macos_or_newer", lambda major, _: version >= major)
    assert devices.choose_device().type == device


def test_the_watch_sees_float64():
    doubles = torch.zeros(2, 2, dtype=torch.float64)
    with WhatAppleLacks() as watch:
        flip(doubles, 1)
    assert watch.found


@pytest.fixture
def float16(monkeypatch):
    """As on a T4 or a V100. The CPU's autocast stands in for theirs."""
    return lambda: monkeypatch.setattr(devices, "network_precision", lambda _: torch.float16)


@pytest.mark.parametrize("name", ["mwcnn", "ircnn", "dncnn", "scae", "snlae", "gan", "unet"])
@pytest.mark.parametrize(("peak", "sigma"), [(1, 1e-6), (1e6, 0.01)])
def test_a_network_that_overflows_float16_gives_its_float32_result(
    head, monkeypatch, float16, name, peak, sigma
):
    network = shipped_network(name, torch.device("cpu"))
    inputs = peak * torch.from_numpy(head[None, None, ::2, ::2]), torch.full((1, 1, 1, 1), sigma)
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    expected = network(*inputs)
    float16()
    torch.testing.assert_close(network(*inputs), expected, rtol=0, atol=2e-3 * peak)


@pytest.mark.parametrize("kind", ["mri", "pet"])
def test_an_unrolled_network_recovers_from_overflow_with_its_memory(head, float16, kind):
    network = shipped_network(f"auto-{kind}", torch.device("cpu"))
    modulation = network.control(0, [torch.zeros(1, 1, 1)] * network.config["facts"])[1]
    float16()
    memory = []
    for peak in (1, 1e7, 1):
        channels = [peak * torch.from_numpy(head[None, ::4, ::4])] * network.config["inputs"]
        correction, memory = network(channels, modulation, memory)
        assert correction.isfinite().all()


def test_clean_images_and_scans_are_finite_in_float16(float16):
    image = rk.example_image("phantom")[::8, ::8]
    float16()
    assert rk.psnr(rk.denoise(image), image) > 60
    for scan in (rk.simulate_mri(image, np.ones(image.shape)), rk.simulate_pet(image)):
        assert rk.psnr(rk.reconstruct(scan).image, image) > 20


def test_float16_is_used_where_it_is_enough(float16):
    float16()
    assert devices.in_network_precision(torch.square, torch.tensor(2.0)).dtype == torch.float16
    assert devices.in_network_precision(torch.square, torch.tensor(300.0)) == 90_000


def fail_with(error, monkeypatch):
    def run(**_):
        raise error

    monkeypatch.setattr(fetch, "run", run)
    return main(["fetch"])


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.\nSee the docs."),
        RuntimeError("CUDA error: out of memory\nCUDA kernel errors might be reported later."),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("MPS backend out of memory (MPS allocated: 8.9 GB)."),
    ],
)
def test_a_full_gpu_gives_one_line_of_advice(monkeypatch, capsys, error):
    assert fail_with(error, monkeypatch) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "out of memory" in line and "--device cpu" in line


def test_other_errors_of_torch_are_not_blamed_on_memory(monkeypatch):
    with pytest.raises(RuntimeError, match="illegal"):
        fail_with(RuntimeError("CUDA error: an illegal memory access"), monkeypatch)


@pytest.mark.parametrize(("has_nccl", "backend"), [(True, "nccl"), (False, "gloo")])
def test_gpus_use_nccl_only_where_it_exists(monkeypatch, has_nccl, backend):
    asked = []
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setenv("LOCAL_RANK", "0")
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    monkeypatch.setattr(torch.distributed, "init_process_group", asked.append)
    monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda: None)
    with process_group(torch.device("cuda")):
        assert asked == [backend]


def test_two_runs_at_once_share_a_cache(head, tmp_path):
    script = """
import sys, numpy as np, recon_kit as rk
from recon_kit.study import Case, runner
head = np.load(sys.argv[1])
scans = [rk.simulate_mri(head, rk.radial_mask(head.shape, lines=n)) for n in range(8, 20)]
todo = [Case(str(n), head, scan) for n, scan in enumerate(scans)]
np.save(sys.argv[2], [each.image for each in runner.run_cases(todo, {"tv": "tv"}).values()])
"""
    np.save(tmp_path / "head.npy", head)
    outputs = [tmp_path / f"{name}.npy" for name in "ab"]
    command = [sys.executable, "-c", script, tmp_path / "head.npy"]
    runs = [subprocess.Popen([*command, output]) for output in outputs]
    assert [run.wait() for run in runs] == [0, 0]
    np.testing.assert_allclose(*map(np.load, outputs), atol=1e-6)
    assert [rk.load_result(path) is not None for path in cache.cache_folder().iterdir()] == [
        True
    ] * 12


def test_the_commands_work_where_the_default_encoding_is_not_utf8(tmp_path):
    legacy = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    for arguments in (["labs", "labs"], ["reproduce", "--only", "01"]):
        command = [sys.executable, "-m", "recon_kit.cli", *arguments]
        subprocess.run(command, cwd=tmp_path, env=os.environ | legacy, check=True)
    for made in ("labs/01_forward_models.ipynb", "report/notebooks/01_forward_models.html"):
        assert "Exercise 1 ·" in (tmp_path / made).read_text("utf-8")
