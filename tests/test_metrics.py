import numpy as np
import pytest
import torch
from skimage import metrics

import recon_kit as rk
from recon_kit.metrics import scores


@pytest.fixture
def noisy(head, rng):
    return np.clip(head + rng.normal(0, 0.05, head.shape), 0, 1)


def test_metrics_match_scikit_image(head, noisy):
    ours, head = scores(noisy, head), head.astype(float)
    assert ours["psnr"] == pytest.approx(metrics.peak_signal_noise_ratio(head, noisy, data_range=1))
    assert ours["rmse"] ** 2 == pytest.approx(metrics.mean_squared_error(head, noisy))
    assert ours["nmse"] == pytest.approx(metrics.normalized_root_mse(head, noisy) ** 2)
    # Scikit-image drops a border of 5, so padding by 5 makes it score the real border too.
    padded = (np.pad(image, 5, mode="edge") for image in (head, noisy))
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False}
    assert ours["ssim"] == pytest.approx(metrics.structural_similarity(*padded, **options))


def test_sam_is_an_angle_in_radians():
    assert scores([[1, 1]], [[1, 0]])["sam"] == pytest.approx(np.pi / 4)


@pytest.mark.parametrize("metric", [rk.psnr, rk.ssim])
def test_integers_and_floats_score_the_same(head, noisy, metric):
    a, b = np.uint8(255 * noisy), np.uint8(255 * head)
    expected = pytest.approx(metric(a / 255, b / 255), rel=1e-5)
    assert metric(a, b) == expected and metric(torch.tensor(a), b / 255) == expected
    assert metric(a * 1.0, b * 1.0) == expected and metric(a * 2.0, b * 2.0, 510) == expected
    assert metric(a * 1.0, b) == expected and metric(a / 255, b) == expected
    assert metric((a * np.uint16(257)).astype(">u2"), b) == expected


def test_images_are_scored_as_their_clipped_real_part():
    assert rk.psnr([[1.7 + 5j, -3]], [[1, 0]]) == np.inf
    assert rk.psnr([[0.5]], [[0.5j]]) == np.inf  # but a complex reference means magnitudes


def test_bad_pairs_name_the_cause(head):
    with pytest.raises(ValueError, match="shape"):
        rk.psnr(head, head[:1])
    with pytest.raises(ValueError, match="peak"):
        rk.psnr(head, head, peak=0)


@pytest.mark.parametrize("unit", [1e-4, 2000])
def test_a_reference_on_another_scale_sets_the_peak(head, noisy, unit):
    expected = rk.psnr(noisy, head, peak=head.max())
    assert rk.psnr(unit * noisy, unit * head) == pytest.approx(expected, rel=1e-5)
