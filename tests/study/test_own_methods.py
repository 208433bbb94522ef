"""A user's functions and modules run on the workers, are cached, and never go stale."""

import importlib
import os
import sys
import threading
from functools import partial

import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit import study
from recon_kit.study import jobs, runner

NOTEBOOK = """
import functools, numpy as np, torch
from scipy.ndimage import gaussian_filter
WIDTH, WEIGHTS = 1.0, np.ones(3)
@functools.cache
def helper(): return 1.0
class Scale(torch.nn.Module):
    factor = 1.0
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))
    def forward(self, image): return self.gain * self.factor * image
network = Scale()
def make(offset):
    @torch.no_grad()
    def method(scan, power=1.0):
        image = gaussian_filter(scan.initial(), WIDTH) * WEIGHTS.mean() * helper() * power + offset
        return network(torch.tensor(image) * np.load(FILE).item())
    return method
method = make(0.0)
"""
CHANGES = [
    "WIDTH = 2.0",
    "WEIGHTS[1] = 2",
    "helper = functools.cache(lambda: 0.5)",
    "network.gain.data *= 2",
    "Scale.factor = 3.0",
    "Scale.forward = lambda self, image: -image",
    "method = make(0.1)",
    "method = functools.partial(method, power=2.0)",
    "np.save(FILE, np.full((1, 1), 0.5, 'f'))",
]


@pytest.fixture
def cases(head):
    mask = rk.radial_mask(head.shape, lines=12)
    return [study.Case(f"{n}", head, rk.simulate_mri(head, mask, 0.01, n)) for n in range(3)]


@pytest.fixture
def computed(monkeypatch):
    seen = []
    monkeypatch.setattr(runner, "_workers_are_running", lambda: False)
    monkeypatch.setattr(runner, "compute", lambda *job: seen.append(job) or jobs.compute(*job))
    return seen


def image_of(cases, method):
    return study.score_cases(cases, {"mine": method})[1]["2", "mine"].image


def notebook(tmp_path):
    np.save(tmp_path / "scale.npy", 1.0)
    exec(NOTEBOOK, names := {"__name__": "__main__", "FILE": str(tmp_path / "scale.npy")})
    return names


@pytest.mark.parametrize("change", CHANGES)
def test_a_function_is_cached_until_anything_that_it_uses_changes(
    cases, computed, tmp_path, change
):
    names = notebook(tmp_path)
    before = image_of(cases, names["method"])
    exec(NOTEBOOK, names)  # running the cell again changes nothing
    assert np.array_equal(image_of(cases, names["method"]), before) and len(computed) == 3
    exec(change, names)
    after = image_of(cases, names["method"])
    assert np.allclose(after, names["method"](cases[2].scan)) and not np.allclose(after, before)


def test_modules_run_on_the_workers_as_methods_and_as_denoisers(cases, monkeypatch):
    class ProcessNumber(torch.nn.Module):
        def forward(self, scan):
            return torch.full((1, 1, *scan.shape), float(os.getpid()), requires_grad=True)

    monkeypatch.setattr(runner, "WORTH_WORKERS", 0)
    monkeypatch.setattr(runner, "local_workers", lambda: 2)
    assert image_of(cases, ProcessNumber()).max() != os.getpid()
    settings = {"method": "mwcnn", "denoiser": lambda u, sigma: 0.9 * u, "iterations": 2}
    assert np.allclose(image_of(cases, settings), rk.reconstruct(cases[2].scan, **settings).image)


def test_a_worker_never_runs_an_old_version_of_an_edited_file(cases, monkeypatch, tmp_path):
    monkeypatch.setattr(runner, "WORTH_WORKERS", 0)
    monkeypatch.setattr(runner, "local_workers", lambda: 2)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for value in (1, 20):
        source = f"import numpy\ndef method(scan): return numpy.full(scan.shape, {value})\n"
        (tmp_path / "edited_method.py").write_text(source)
        importlib.invalidate_caches()
        module = importlib.reload(importlib.import_module("edited_method"))
        assert image_of(cases, module.method).max() == value


def test_what_cannot_be_inspected_is_computed_each_time(cases, computed):
    method = partial(lambda lock, scan: scan.initial(), threading.Lock())
    assert np.array_equal(image_of(cases, method), image_of(cases, method)) and len(computed) == 6


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (lambda scan: None, "returned nothing"),
        (lambda scan: scan.initial()[1:], "returned shape"),
        (lambda scan: scan.initial() * np.nan, "NaN"),
        (3, "A method is a name"),
    ],
)
def test_a_bad_method_names_its_fault(cases, computed, method, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        image_of(cases, method)
