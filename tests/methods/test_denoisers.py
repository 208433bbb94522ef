import numpy as np
import pytest

import recon_kit as rk

MODELS = ["mwcnn", "ircnn", "bm3d", "ddtf", "dictionary", "tv"]


@pytest.fixture(scope="module")
def truth():
    return rk.example_image("head")[48:176, 48:176]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("level", "gain"), [(2, 0.5), (25, 6), (50, 8)])
def test_noise_is_removed_at_every_level(rng, truth, model, level, gain):
    noisy = truth + rng.normal(0, level / 255, truth.shape)
    assert rk.psnr(rk.denoise(noisy, level / 255, model), truth) > 20 * np.log10(255 / level) + gain


@pytest.mark.parametrize("model", MODELS)
def test_sigma_is_in_the_images_units_and_can_be_estimated(rng, truth, model):
    noisy = truth + rng.normal(0, 0.1, truth.shape)
    known = rk.psnr(rk.denoise(noisy, 0.1, model), truth)
    assert rk.psnr(rk.denoise(2000 * noisy, 200, model) / 2000, truth) == pytest.approx(
        known, abs=0.02
    )
    assert rk.psnr(rk.denoise(1e-6 * noisy, model=model) / 1e-6, truth) == pytest.approx(
        known, abs=0.7
    )


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("shape", [(1, 1), (7, 9), (181, 217)])
@pytest.mark.parametrize("phase", [1, 1j])
def test_shape_and_kind_are_kept(rng, model, shape, phase):
    result = rk.denoise(rng.random(shape) * phase, 0.1, model)
    assert result.shape == shape and np.iscomplexobj(result) == (phase == 1j)


@pytest.mark.parametrize("sigma", [0, 1e-5])
def test_no_noise_means_no_change(truth, sigma):
    np.testing.assert_allclose(rk.denoise(truth, sigma), truth, atol=1e-4)


def test_float32_and_mixed_precision_agree(rng, truth, monkeypatch):
    noisy = truth + rng.normal(0, 0.1, truth.shape)
    default = rk.denoise(noisy, 0.1)
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    assert rk.psnr(rk.denoise(noisy, 0.1), default.clip(0, 1)) > 50


def test_dncnn3_leaves_a_black_background_black(public_data, head):
    assert abs(rk.denoise(head, 0.01, "dncnn3")[head < 0.005].mean()) < 0.005
