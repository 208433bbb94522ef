"""Our physics and metrics against the authors' released data and published numbers."""

import numpy as np
import pytest

import recon_kit as rk
from recon_kit.metrics import scores
from recon_kit.papers.wu2024.experiments import mri_cases, pet_cases, published_table2
from recon_kit.papers.wu2024.methods import oracle_em


@pytest.fixture(scope="module")
def released(public_data):
    return pet_cases()[15:]


def test_released_sinograms_are_poisson_draws_from_our_model(released):
    for _, truth, scan in released:
        mean = scan.scale * scan.forward(truth)
        lit = mean > 1
        assert np.mean((scan.data - mean)[lit] ** 2 / mean[lit]) == pytest.approx(1, abs=0.02)


def test_oracle_em_gives_table_2(released):
    published = published_table2().set_index(["image", "method"])
    for name, truth, scan in released:
        ours, theirs = scores(oracle_em(scan, truth).image, truth), published.loc[name, "EM"]
        assert ours["psnr"] == pytest.approx(theirs["psnr"], abs=0.05)
        for metric in ("ssim", "sam", "rmse"):
            assert ours[metric] == pytest.approx(theirs[metric], abs=1e-3)


def test_released_kspace_is_our_operator_with_almost_no_noise(public_data):
    cases = mri_cases()
    for _, truth, scan in cases:
        assert scan.mask.sum() == 13_233
        assert (scan.data - scan.forward(truth))[scan.mask].real.std() < 1.1 * 0.05 / 256
    zero_filled = [rk.psnr(scan.initial(), truth) for _, truth, scan in cases]
    assert [*zero_filled[:3], np.mean(zero_filled)] == pytest.approx(
        [28.94, 27.85, 28.51, 28], abs=0.01
    )
