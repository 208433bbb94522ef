import numpy as np
import pytest
from skimage import data

import recon_kit as rk
from recon_kit.priors.noise import (
    ESTIMATORS,
    choose_level,
    immerkaer_noise,
    pca_noise,
    rician_noise,
)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("sigma", [1e-6, 0.02, 0.2, 300])
def test_known_noise_is_found_on_a_ramp(rng, name, sigma):
    ramp = np.add.outer(np.arange(200), np.arange(180)) * sigma / 10
    assert ESTIMATORS[name](ramp + rng.normal(0, sigma, ramp.shape)) == pytest.approx(sigma, 0.06)


def test_texture_misleads_pca_less(rng):
    noisy = data.grass()[:256, :256] / 255 + rng.normal(0, 0.04, (256, 256))
    assert abs(pca_noise(noisy) - 0.04) < abs(immerkaer_noise(noisy) - 0.04)


def test_a_blank_background_does_not_hide_the_noise(rng):
    image = np.pad(rng.normal(0.5, 0.05, (150, 150)), 30)
    assert pca_noise(image) == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize(
    ("level", "chosen"), [(0, 2), (2, 2), (2.1, 4), (24, 24), (47, 48), (90, 50)]
)
def test_levels_are_rounded_up_to_even_ones(level, chosen):
    assert choose_level(level / 255) == chosen


@pytest.mark.parametrize("floor", [0, 0.5])
def test_rician_noise_is_found_with_air_and_without(rng, floor):
    real, imaginary = rng.normal(0, 0.05, (2, 256, 256))
    magnitude = np.hypot(rk.example_image("brain-t1") + floor + real, imaginary)
    assert rician_noise(magnitude) == pytest.approx(0.05, rel=0.08)


def test_a_mask_with_a_ragged_edge_does_not_hide_the_noise(rng):
    brain = rk.example_image("brain-t1")
    magnitude = (brain > 0.1) * np.hypot(rng.normal(brain, 0.05), rng.normal(0, 0.05, brain.shape))
    assert rician_noise(magnitude) == pytest.approx(0.05, rel=0.15)
