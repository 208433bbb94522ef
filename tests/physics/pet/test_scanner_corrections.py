"""PET as scanners and scikit-image deliver it."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.transform import radon

import recon_kit as rk


def spot(shape):
    down, across = np.indices(shape)
    return np.exp(-((down - 0.35 * shape[0]) ** 2 + (across - 0.6 * shape[1]) ** 2) / 12)


def displacement(image, truth):
    centres = [ndimage.center_of_mass(each * (truth > 1e-3)) for each in (image, truth)]
    return np.hypot(*np.subtract(*centres))


@pytest.mark.parametrize("method", ["auto", "fbp", "osem"])
@pytest.mark.parametrize(("side", "circle"), [(48, True), (49, True), (48, False), (47, False)])
@pytest.mark.filterwarnings("ignore:Radon transform")
def test_scikit_image_s_sinogram_is_reconstructed_in_place(side, circle, method):
    truth, degrees = spot((side, side)), np.linspace(0, 180, 60, endpoint=False)
    scan = rk.PETScan.from_radon(radon(truth, degrees, circle), degrees, circle)
    image = rk.reconstruct(scan, method).image
    assert displacement(image, truth) < 0.1
    assert image.sum() == pytest.approx(truth.sum(), rel=0.1)


@pytest.mark.parametrize("side", [64, 65])
def test_168_angles_of_400_bins(side):
    truth = spot((side, side))
    counts = rk.simulate_pet(truth, 1e5, angles=168, offsets=400).data
    scan = rk.PETScan(counts, 1e5, shape=truth.shape)
    assert displacement(rk.reconstruct(scan).image, truth) < 0.1


@pytest.fixture
def effects(rng):
    body = rk.simulate_pet(np.ones((80, 80))).forward(np.pad(np.ones((56, 56)), 12))
    efficiency = rng.uniform(0.6, 1.4, body.shape) * (rng.random(body.shape) > 0.03)
    stray = rng.uniform(50, 150, body.shape)
    return {"attenuation": np.exp(-2 * body), "normalisation": efficiency, "background": stray}


def test_the_system_is_blur_then_rays_then_factors(effects, rng):
    image, sinogram = rng.random((2, 80, 80))
    scan, ideal = rk.PETScan(sinogram, psf=3, **effects), rk.PETScan(sinogram)
    blurred = ndimage.gaussian_filter(image, 3 / 2.3548, mode="constant")
    expected = effects["attenuation"] * effects["normalisation"] * ideal.forward(blurred)
    np.testing.assert_allclose(scan.forward(image), expected, atol=1e-4)
    assert np.vdot(expected, sinogram) == pytest.approx(
        np.vdot(image, scan.adjoint(sinogram)), 1e-4
    )


@pytest.mark.parametrize("method", ["auto", "pam", "tv", "osem", "fbp"])
def test_modelled_effects_cost_little(head, effects, method):
    truth = np.pad(head, 8)
    options = {"iterations": 15} if method == "pam" else {}
    scans = [rk.simulate_pet(truth, 3000), rk.simulate_pet(truth, 30000, **effects)]
    ideal, real = (rk.psnr(each.image, truth) for each in rk.reconstruct(scans, method, **options))
    assert real > ideal - 1.5


@pytest.mark.parametrize("method", ["auto", "pam"])
def test_a_known_blur_is_undone(head, method):
    truth = np.pad(head, 8)
    scan = rk.simulate_pet(truth, 30000, psf=2.5)
    known, ignored = rk.reconstruct([scan, rk.PETScan(scan.data, 30000)], method)
    assert rk.psnr(known.image, truth) > rk.psnr(ignored.image, truth) + 1.5


@pytest.mark.parametrize("degrees", [np.linspace(0, 120, 60), np.linspace(0, 1, 60) ** 2 * 178])
def test_auto_copes_with_uneven_angles(head, degrees):
    truth = np.pad(head, 8)
    scan = rk.simulate_pet(truth, 10000, angles=np.deg2rad(degrees))
    auto, osem = (rk.psnr(rk.reconstruct(scan, name).image, truth) for name in ("auto", "osem"))
    assert auto > osem + 1


def test_bad_corrections_name_the_cause():
    with pytest.raises(ValueError, match="correction factors"):
        rk.PETScan(np.ones((8, 6)), attenuation=np.full((8, 6), 3))
    with pytest.raises(ValueError, match="one value for each ray"):
        rk.PETScan(np.ones((8, 6)), background=np.ones((6, 8)))


def test_an_image_of_mu_is_not_taken_for_attenuation_factors(head):
    counts = rk.simulate_pet(head).data
    with pytest.raises(ValueError, match="attenuation_map"):
        rk.PETScan(counts, attenuation=0.096 * (head > 0.1))
    gaps = np.random.default_rng(0).random(counts.shape) > 0.1
    assert rk.PETScan(gaps * counts, attenuation=0.5 * gaps).factors.min() == 0


def test_far_too_many_angles_are_refused_before_memory_is_asked_for(head):
    with pytest.raises(ValueError, match="limit"):
        rk.simulate_pet(head, angles=10**10)
