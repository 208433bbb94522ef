"""Each method's PSNR on each kind of scan, so that no change to a result goes unnoticed.

After a change that is meant to move results, run this file to record them again:
``python tests/methods/test_recorded.py [SCAN ...]``. Then read the difference.
"""

import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recon_kit as rk
from recon_kit.data.public import resized
from recon_kit.methods import hybrid
from recon_kit.methods.registry import METHODS
from recon_kit.physics.reconstructed import CorrelatedImage
from recon_kit.solvers import pam

RECORD = Path(__file__).with_name("recorded_psnr.csv")
TOLERANCE = 0.05  # dB
TRUTH = resized(rk.example_image("head"), (64, 64))
PHASE = np.exp(2j * np.linspace(0, 1, 64))
SHORTENED = {"wu2024": {"iterations": 8, "peak": 1}, "admm": {"iterations": 50}}


def spokes():
    k = np.linspace(-0.5, 0.5, 96, endpoint=False)[:, None] * np.exp(1j * np.arange(24) / 24 * 3.14)
    points = np.stack([k.real, k.imag], -1)
    samples = rk.NonCartesianScan(np.ones(k.shape), points, TRUTH.shape).forward(TRUTH * PHASE)
    noise = np.random.default_rng(0).normal(0, 0.02, (2, *k.shape))
    return rk.NonCartesianScan(samples + noise[0] + 1j * noise[1], points, TRUTH.shape)


def blurred():
    def blur(image):
        return (image + np.roll(image, 1, 0) + np.roll(image, -1, 0)) / 3

    noise = np.random.default_rng(0).normal(0, 0.03, TRUTH.shape)
    return rk.OperatorScan(blur(TRUTH) + noise, blur, blur, 0.03)


def simulated(image, mask, noise=0.02, **options):
    return rk.simulate_mri(image, mask, noise, **options)


COLUMNS = rk.cartesian_mask(TRUTH.shape, 2.5, centre=0.2)
SCANS = {
    "real": lambda: simulated(TRUTH, rk.radial_mask(TRUTH.shape, lines=18), 0.01),
    "complex": lambda: simulated(TRUTH * PHASE, COLUMNS),
    "coils": lambda: rk.MRIScan(simulated(TRUTH * PHASE, COLUMNS, coils=4).data),
    "spokes": spokes,
    "operator": blurred,
    "pet": lambda: rk.simulate_pet(TRUTH, counts=3e5, background=5, psf=1),
    "image": lambda: CorrelatedImage(
        rk.reconstruct(rk.simulate_pet(TRUTH, counts=3e5), "osem").image
    ),
    "rician": lambda: rk.RicianScan(abs(simulated(TRUTH + 0j, TRUTH > -1, 0.08).initial()), 0.08),
}


@cache
def scan_of(name):
    return SCANS[name]()


def psnr_of(name, method, **options):
    image = rk.reconstruct(scan_of(name), method, **SHORTENED.get(method, {}), **options).image
    return rk.psnr(abs(image), TRUTH)


def pairs(names=SCANS):
    return [(name, m) for name in names for m, each in METHODS.items() if each.takes(scan_of(name))]


@cache
def recorded():
    return pd.read_csv(RECORD, index_col=["scan", "method"])["psnr"]


@pytest.fixture(autouse=True)
def float32(monkeypatch):
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")


@pytest.mark.parametrize(("name", "method"), pairs())
def test_psnr_is_as_recorded(name, method):
    assert psnr_of(name, method) == pytest.approx(recorded()[name, method], abs=TOLERANCE)


@pytest.mark.parametrize("fault", ["the frame never learns", "no momentum", "no averaging"])
def test_the_record_notices_a_part_of_pam_that_is_switched_off(monkeypatch, fault):
    options = {"momentum": 0} if fault == "no momentum" else {}
    if fault == "the frame never learns":
        monkeypatch.setattr(pam, "update_filters", lambda image, v, filters, weight: filters)
    if fault == "no averaging":
        monkeypatch.setattr(hybrid, "running_mean", lambda first: lambda image: image)
    tried = [(name, method) for method in ("ddtf", "pam") for name in ("complex", "real", "pet")]
    assert any(abs(psnr_of(*each, **options) - recorded()[each]) > 2 * TOLERANCE for each in tried)


if __name__ == "__main__":
    os.environ["RECON_KIT_FLOAT32"] = "1"
    values = recorded().to_dict() if RECORD.exists() else {}
    values |= {pair: round(psnr_of(*pair), 2) for pair in pairs(sys.argv[1:] or SCANS)}
    rows = [(*pair, values[pair]) for pair in pairs()]
    pd.DataFrame(rows, columns=["scan", "method", "psnr"]).to_csv(RECORD, index=False)
