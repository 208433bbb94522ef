"""``auto`` with a guide. The T1 image is the template's own, and is not painted from labels."""

import re
import warnings
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

import recon_kit as rk
from recon_kit.data.public import public_images, resized
from recon_kit.networks.pretrained import shipped_file

pytestmark = pytest.mark.filterwarnings("error:The guide")

HEALTHY, T1, T2 = (
    resized(rk.example_image(name)[32:224, 32:224], (96, 96))
    for name in ("brain-pet", "brain-t1", "brain-t2")
)


def disc(row, col):
    return np.hypot(*(np.indices(T1.shape) - np.array([row, col])[:, None, None])) < 2.5


LESION, ONLY_IN_MR = disc(33, 36), disc(62, 64)  # both in white matter
TRUTH = HEALTHY + LESION


def scan_of(activity, counts=1e6):
    return rk.simulate_pet(activity, counts=counts, background=counts / 2 / 96**2, psf=2.25)


SCAN = scan_of(TRUTH)


def guided(guide, scan=SCAN):
    return rk.reconstruct(scan, guide=guide).image


@cache
def usual(with_guide):
    return guided(T1 if with_guide else None)


def gain(image):
    return rk.psnr(image, TRUTH, 1) - rk.psnr(usual(False), TRUTH, 1)


def test_it_beats_bowsher_and_keeps_a_lesion_that_only_pet_shows():
    bowsher = rk.reconstruct(SCAN, "rdp", guide=T1).image
    assert gain(usual(True)) > gain(bowsher) + 1 > 2
    assert usual(True)[LESION].mean() > 0.8 * TRUTH[LESION].mean()


def test_a_lesion_that_only_mr_shows_is_hardly_copied():
    # At its worst, the lesion looks like cortex, whose uptake is 0.75 higher.
    image = guided(np.where(ONLY_IN_MR, np.median(T1[HEALTHY > 0.9]), T1))
    assert abs((image - TRUTH)[ONLY_IN_MR].mean()) < 0.25 * 0.75


def test_units_do_not_matter():
    np.testing.assert_allclose(guided(3e4 * T1 - 1000), usual(True), atol=0.03)


@pytest.mark.parametrize(
    "guide",
    [T2, 1 - T1, np.random.default_rng(0).normal(T1, 0.03)],
    ids=["T2", "inverted", "noisy"],
)
def test_other_contrasts_help_too(guide):
    assert gain(guided(guide)) > 2


def test_a_small_motion_is_corrected_and_reported():
    guide = ndimage.shift(ndimage.rotate(T1, 3, reshape=False), (2, -1))
    with pytest.warns(UserWarning, match="was moved") as said:
        image = guided(guide)
    found = [float(each) for each in re.findall(r"-?\d+\.\d", str(said[0].message))]
    np.testing.assert_allclose(found, (-2, 1, 3), atol=0.4)
    assert gain(image) > 2


@pytest.mark.parametrize(
    "guide",
    [np.roll(T1, 12, 1), resized(rk.example_image("head"), T1.shape), 0 * T1, T1[::-1]],
    ids=["far off", "another head", "blank", "upside down"],
)
def test_a_wrong_guide_is_noticed_and_does_no_harm(guide):
    with pytest.warns(UserWarning, match="guide was not trusted"):
        result = rk.reconstruct(SCAN, guide=guide)
    assert result.settings["guide_weight"] < 0.5 and gain(result.image) > -0.1


def test_each_slice_of_a_batch_gets_what_it_would_get_alone(monkeypatch):
    monkeypatch.setenv("RECON_KIT_FLOAT32", "1")
    shifts = [(0, 0), (0.6, 0), (0.3, 0.2), (2, -1)]
    guides = np.stack([*(ndimage.shift(T1, shift) for shift in shifts), 5 * T1[::-1]])
    scans = [scan_of(TRUTH, counts) for counts in (1e6, 2e6, 3e6, 1e6, 5e5)]
    with pytest.warns(UserWarning) as said:
        together = rk.reconstruct(scans, guide=guides)
    starts = ["Scan 4: The guide was not registered", "Scan 5: The guide was not trusted:"]
    assert len(said) == 2 and all(map(str.startswith, (str(w.message) for w in said), starts))
    for scan, guide, result in zip(scans, guides, together, strict=True):
        with warnings.catch_warnings(action="ignore"):
            alone = rk.reconstruct(scan, guide=guide)
        np.testing.assert_allclose(result.image, alone.image, atol=2e-3)
        for name in ("guide_motion", "guide_weight", "guide_blur", "levels"):
            assert result.settings[name] == pytest.approx(alone.settings[name], abs=0.01)


def test_a_hot_tumour_does_not_cost_a_right_guide_its_weight():
    tumour = np.hypot(*(np.indices(T1.shape) - np.array([35, 55])[:, None, None])) < 4
    settings = rk.reconstruct(scan_of(HEALTHY + 10 * tumour), guide=T1).settings
    assert settings["guide_weight"] > 0.8
    np.testing.assert_allclose(settings["guide_motion"], 0, atol=0.5)


def test_a_measured_image_is_not_given_detail_that_it_lacks(public_data):
    pet, t1 = (
        resized(public_images(name, "validation")[6], T1.shape)
        for name in ("harvard-pet", "harvard-t1")
    )
    scan = scan_of(pet)
    with warnings.catch_warnings(action="ignore"):  # The pair is registered to about a pixel.
        result = rk.reconstruct(scan, guide=t1)
    assert result.settings["guide_blur"] >= 1.5
    assert rk.psnr(result.image, pet) > rk.psnr(guided(None, scan), pet) - 0.1


@pytest.mark.parametrize("shape", [(4, 4), (9, 14)])
def test_small_and_empty_scans_give_finite_images(shape):
    guide = np.random.default_rng(0).random(shape)
    with pytest.warns(UserWarning, match="The guide"):
        full, empty = rk.reconstruct(rk.simulate_pet([guide, 0 * guide]), guide=guide)
    assert np.isfinite(full.image).all() and not empty.image.any()


def test_a_guide_is_refused_for_a_denoiser_that_cannot_see_it():
    with pytest.raises(ValueError, match="guide needs a network"):
        rk.reconstruct(SCAN, guide=T1, denoiser="mwcnn")


@pytest.mark.parametrize("denoiser", ["pet-denoiser", shipped_file("pet-denoiser")])
def test_a_named_denoiser_with_inputs_for_a_guide_gets_it(denoiser):
    image = rk.reconstruct(SCAN, guide=T1, denoiser=denoiser).image
    np.testing.assert_array_equal(image, usual(True))


def test_a_guide_is_refused_for_mri():
    with pytest.raises(ValueError, match="guide is for a PET sinogram"):
        guided(T1, rk.simulate_mri(T1, T1 > -1))
