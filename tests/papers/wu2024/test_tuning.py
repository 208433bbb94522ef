"""The tuned rows of the authors' solver: their start, their falling level and their end."""

import numpy as np
import pandas as pd
import pytest

import recon_kit as rk
from recon_kit.methods.result import Result
from recon_kit.papers.wu2024 import convergence


def test_the_warm_up_frees_the_frame_from_a_random_start(head):
    truth = head[8:56, 8:56]
    scan = rk.simulate_mri(truth, rk.radial_mask(truth.shape, acceleration=3))
    frame = {"peak": 1, "xi": 0, "mu": 0.15, "lam": 2e-4, "seed": 1}
    cold, warm = (
        rk.psnr(rk.reconstruct(scan, "wu2024", warm_up=n, iterations=20 - n, **frame).image, truth)
        for n in (0, 10)
    )
    assert warm > rk.psnr(scan.initial(), truth) > cold


def test_a_given_level_reaches_the_denoiser(head):
    levels = []
    scan = rk.simulate_mri(head, rk.radial_mask(head.shape, acceleration=3))

    def denoiser(image, sigma):
        levels.append(255 * sigma)
        return image

    rk.reconstruct(scan, "wu2024", peak=1, mu=0, level=3.3, iterations=3, denoiser=denoiser)
    assert levels and levels == pytest.approx([3.3] * len(levels))


def test_the_level_falls_by_equal_factors_before_the_counted_iterations(head):
    levels = []
    scan = rk.simulate_mri(head, rk.radial_mask(head.shape, acceleration=3))

    def denoiser(image, sigma):
        levels.append(255 * sigma)
        return image

    options = {"mu": 0, "level": 2, "fall": 5, "iterations": 3, "tolerance": 0}
    result = rk.reconstruct(scan, "wu2024", peak=1, denoiser=denoiser, **options)
    assert levels == pytest.approx([*np.geomspace(50, 2, 6), 2], rel=1e-5)
    assert len(result.history) == 3


def test_a_falling_threshold_frees_the_frame_from_a_random_start(head):
    truth = head[8:56, 8:56]
    scan = rk.simulate_mri(truth, rk.radial_mask(truth.shape, acceleration=3))
    frame = {"peak": 1, "xi": 0, "mu": 0.15, "lam": 2e-4, "seed": 1}
    constant, falling = (
        rk.psnr(rk.reconstruct(scan, "wu2024", fall=n, iterations=40 - n, **frame).image, truth)
        for n in (0, 30)
    )
    assert falling > rk.psnr(scan.initial(), truth) > constant


@pytest.mark.parametrize(
    ("change", "gain", "expected"), [(5e-5, 1, True), (2e-4, 0.01, True), (2e-4, 0.1, False)]
)
def test_a_run_that_still_gains_has_not_converged(change, gain, expected):
    history = pd.DataFrame({"change": change, "psnr": 30 + gain * np.arange(50) / 20})
    assert convergence(Result(np.zeros((8, 8)), history, "wu2024"))["converged"] == expected
