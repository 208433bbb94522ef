"""A hot organ must not change what a prior does to the tissue far from it."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import ndimage

import recon_kit as rk
from recon_kit.physics import stabilised
from recon_kit.physics.reconstructed import CorrelatedImage
from recon_kit.physics.scan import stack

DOWN, ACROSS = np.indices((48, 48)) - 24
BODY = np.hypot(DOWN / 16, ACROSS / 21) < 1
LESION = np.hypot(DOWN + 6, ACROSS - 12) < 2.1
ORGAN = np.hypot(DOWN - 4, ACROSS + 5) < 4
FAR = ndimage.binary_erosion(BODY & ~LESION, iterations=3) & (np.hypot(DOWN - 4, ACROSS + 5) > 10)


def pelvis(organ):
    return ndimage.gaussian_filter(np.select([ORGAN, LESION], [organ, 3.0], BODY), 0.7)


@cache
def contrast_and_error(method, organ):
    truth = pelvis(organ)
    scans = [rk.simulate_pet(truth, 200, seed) for seed in range(3)]
    images = np.array([result.image for result in rk.reconstruct(scans, method)])
    contrast = (images[:, LESION].mean() - 1) / (truth[LESION].mean() - 1)
    return contrast, np.sqrt(np.mean((images - truth)[:, FAR] ** 2))


@pytest.mark.parametrize(
    "method, organ",
    [("auto", 10), ("auto", 300), *[(m, 100) for m in ("auto", "pam", "ddtf", "mwcnn", "tv")]],
)
def test_a_far_lesion_keeps_its_contrast_and_far_tissue_stays_smooth(method, organ):
    contrast, error = contrast_and_error(method, organ)
    assert contrast > 0.9 * contrast_and_error(method, 1)[0]
    assert error < 0.6 * contrast_and_error("osem", organ)[1]


@pytest.mark.parametrize(("radius", "heat"), [(6, 1000), (8, 100), (7, 1e4)])
def test_a_large_and_very_hot_organ_leaves_a_far_lesion_clearer_than_in_osem(radius, heat):
    truth = np.where(np.hypot(DOWN - 3, ACROSS + 8) < radius, heat, pelvis(1))
    scan = rk.simulate_pet(truth, 1000)
    ours, osem = (rk.reconstruct(scan, method).image[LESION].mean() for method in ("auto", "osem"))
    assert abs(ours - truth[LESION].mean()) < abs(osem - truth[LESION].mean())


@pytest.mark.parametrize("organ", [1, 30, 300])
def test_a_reconstructed_image_keeps_its_lesion_and_loses_its_noise(organ, rng):
    truth, grain = pelvis(organ), ndimage.gaussian_filter(rng.normal(size=BODY.shape), 0.8)
    noisy = (truth + 0.15 * np.sqrt(truth) * grain / grain.std()).clip(0)
    image = rk.reconstruct(CorrelatedImage(2000 * noisy)).image / 2000
    assert image[LESION].mean() == pytest.approx(noisy[LESION].mean(), rel=0.1)
    assert image[ORGAN].mean() == pytest.approx(truth[ORGAN].mean(), rel=0.05)
    assert (image - truth)[FAR].std() < 0.7 * (noisy - truth)[FAR].std()


@pytest.mark.parametrize("organ, haze", [(1, 0), (1000, 0), (1, 0.02), (100, 0.02)])
def test_typical_tissue_is_neither_the_organ_nor_the_air(organ, haze):
    image = torch.from_numpy(np.pad(pelvis(organ), 12) + haze)
    assert stabilised.typical_tissue(image)[1].item() == pytest.approx(1, abs=0.05)


def test_the_transform_has_its_inverse_and_its_slope():
    uptake = torch.tensor([-2, -0.1, 1e-6, 0.5, 3, 500], requires_grad=True)
    image = stabilised.stabilise(uptake)
    torch.testing.assert_close(stabilised.uptake_of(image), uptake)
    torch.testing.assert_close(
        torch.autograd.grad(image.sum(), uptake)[0], stabilised.slope(uptake)
    )


def test_the_local_noise_is_higher_in_a_hot_organ_and_halves_with_four_times_the_counts():
    truth = torch.from_numpy(pelvis(100)).float()[None]
    low, high = (stack([rk.simulate_pet(truth[0], s)]).local_noise(truth)[0] for s in (200, 800))
    assert low[ORGAN].mean() > 3 * low[FAR].mean()
    torch.testing.assert_close(high[BODY], low[BODY] / 2, rtol=0.01, atol=0)


def test_a_denoiser_that_clips_at_one_is_not_refused_beside_a_hot_organ():
    def clipping(image, sigma):
        return ndimage.gaussian_filter(image, 0.7).clip(0, 1)

    assert np.isfinite(rk.reconstruct(rk.simulate_pet(pelvis(50)), denoiser=clipping).image).all()
