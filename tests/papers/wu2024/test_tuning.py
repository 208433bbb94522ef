"""The tuned rows of the authors' solver: their start, their falling level and their end."""

import numpy as np
import pandas as pd
import pytest

import recon_kit as rk
from recon_kit.methods.result import Result
from recon_kit.papers.wu2024 import convergence


@pytest.mark.parametrize(("option", "steps", "total"), [("warm_up", 10, 20), ("fall", 30, 40)])
def test_a_high_first_threshold_frees_the_frame_from_a_random_start(head, option, steps, total):
    truth = head[8:56, 8:56]
    scan = rk.simulate_mri(truth, rk.radial_mask(truth.shape, acceleration=3))
    frame = {"peak": 1, "xi": 0, "mu": 0.15, "lam": 2e-4, "seed": 1}
    stuck, freed = (
        rk.reconstruct(scan, "wu2024", iterations=total - n, **{option: n}, **frame).image
        for n in (0, steps)
    )
    assert rk.psnr(freed, truth) > rk.psnr(scan.initial(), truth) > rk.psnr(stuck, truth)


def levels_and_result(head, **options):
    """The levels that the network alone is given, out of 255, and its result."""
    levels = []
    scan = rk.simulate_mri(head, rk.radial_mask(head.shape, acceleration=3))

    def denoiser(image, sigma):
        levels.append(255 * sigma)
        return image

    return levels, rk.reconstruct(scan, "wu2024", peak=1, mu=0, denoiser=denoiser, **options)


def test_a_given_level_reaches_the_denoiser(head):
    levels, _ = levels_and_result(head, level=3.3, iterations=3)
    assert levels and levels == pytest.approx([3.3] * len(levels))


def test_the_level_falls_by_equal_factors_before_the_counted_iterations(head):
    levels, result = levels_and_result(head, level=2, fall=5, iterations=3, tolerance=0)
    assert levels == pytest.approx([*np.geomspace(50, 2, 6), 2], rel=1e-5)
    assert len(result.history) == 3


@pytest.mark.parametrize(
    ("change", "gain", "expected"), [(5e-5, 1, True), (2e-4, 0.01, True), (2e-4, 0.1, False)]
)
def test_a_run_that_still_gains_has_not_converged(change, gain, expected):
    history = pd.DataFrame({"change": change, "psnr": 30 + gain * np.arange(50) / 20})
    assert convergence(Result(np.zeros((8, 8)), history, "wu2024"))["converged"] == expected
