"""A cached result is never out of date, and a user's code is cached only under their own key."""

import functools
import importlib
import os
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit import study
from recon_kit.networks.mwcnn import CompactMWCNN
from recon_kit.networks.pretrained import save_network
from recon_kit.study import cache, runner


@pytest.fixture
def cases(head):
    mask = rk.radial_mask(head.shape, lines=12)
    return [study.Case(f"{n}", head, rk.simulate_mri(head, mask, 0.01, n)) for n in range(2)]


def image_of(cases, method):
    return study.run_cases(cases, {"mine": method})["1", "mine"].image


def filled(scan, value):
    return np.full(scan.shape, value)


def test_a_reloaded_module_gives_a_new_result(cases, monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "WORTH_WORKERS", 0)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for value in (1, 20):
        source = f"import numpy\ndef method(scan): return numpy.full(scan.shape, {value})\n"
        (tmp_path / "edited_method.py").write_text(source)
        importlib.invalidate_caches()
        module = importlib.reload(importlib.import_module("edited_method"))
        assert image_of(cases, module.method).max() == value
        assert image_of(cases, {"method": module.method, "cache_key": value}).max() == value


def test_a_users_denoiser_wrapper_or_scan_is_never_cached(cases):
    class OwnScan(rk.MRIScan):
        pass

    wrapper = functools.wraps(rk.reconstruct)(lambda scan: scan.initial())
    image_of(cases, wrapper)
    image_of(cases, {"method": "mwcnn", "denoiser": lambda u, sigma: u, "iterations": 1})
    keyed = {"method": "tv", "iterations": 1, "cache_key": 1}
    _, truth, scan = cases[1]
    for own in (OwnScan(scan.data), rk.OperatorScan(truth, np.copy, np.copy, noise=0.01)):
        image_of([study.Case("1", truth, own)], keyed)
    assert not list(cache.cache_folder().glob("*"))


def test_a_key_caches_a_function_until_it_or_a_setting_or_a_named_file_changes(cases, tmp_path):
    calls, file = [], tmp_path / "gain.npy"

    def method(scan, path, **terms):
        calls.append(scan)
        return filled(scan, np.load(path) * next(iter(terms.values())))

    def value(key=1, **terms):
        keyed = {"method": partial(method, **terms), "path": file, "cache_key": key}
        return image_of(cases, keyed).max()

    np.save(file, 1.0)
    assert value(a=2, b=3) == value(a=2, b=3) == 2 and len(calls) == 2
    assert value(key=2, a=2, b=3) == 2 and len(calls) == 4
    assert value(b=3, a=2) == 3
    np.save(file, 5.0)
    assert value(a=2, b=3) == 10


def test_two_methods_with_one_key_stay_apart(cases):
    methods = {n: {"method": lambda scan, n=n: filled(scan, n), "cache_key": 1} for n in (1, 2)}
    results = study.run_cases(cases, methods)
    assert [results["0", n].image.max() for n in (1, 2)] == [1, 2]


def test_a_result_is_named_by_its_data_settings_and_weights(cases, tmp_path):
    case, other_noise = cases
    pam = {"method": "pam", "denoiser": tmp_path / "mine.safetensors"}
    names = []
    for seed in (0, 1):
        torch.manual_seed(seed)
        save_network(CompactMWCNN((4, 4, 4)), pam["denoiser"])
        names.append(cache.content_of(case, pam))
    assert cache.content_of(case._replace(name="renamed"), pam) == names[-1]
    names += [cache.content_of(other_noise, pam), cache.content_of(case, pam | {"level": 4})]
    assert len(set(names) - {None}) == 4


def test_a_file_that_changes_during_a_case_leaves_no_entry(cases, tmp_path):
    def method(scan, path):
        path.write_text("written by a training run")
        return scan.initial()

    study.run_cases(cases[:1], {"": {"method": method, "path": tmp_path / "w", "cache_key": 1}})
    assert not list(cache.cache_folder().glob("*"))


EDITING_SESSION = """
import pathlib, sys, numpy as np, recon_kit as rk
if sys.argv[1:]:
    file = pathlib.Path(rk.__file__).with_name("metrics.py")
    file.write_text(file.read_text("utf-8").replace("-20 * math", "-40 * math"), "utf-8")
from recon_kit import study
truth = np.full((8, 8), 0.5)
case = study.Case("", truth + 0.1, rk.simulate_mri(truth, truth > 0))
print(round(study.run_cases([case], {"": "zero-filled"})["", ""].history["psnr"].item()))
"""


def test_an_edit_of_the_package_gives_a_new_result_without_a_new_version(tmp_path):
    shutil.copytree(cache.PACKAGE, tmp_path / "recon_kit")

    def session(*edit):
        command = [sys.executable, "-c", EDITING_SESSION, *edit]
        environment = os.environ | {"PYTHONPATH": str(cache.PACKAGE.parent)}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    before, during, after = session(), session("edit"), session()
    assert [int(each.stdout) for each in (before, during, after)] == [20, 20, 40]
    assert "Restart" in during.stderr and "Restart" not in after.stderr
