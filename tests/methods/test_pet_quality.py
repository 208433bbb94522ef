"""The default must not draw in a PET image what is not there."""

import numpy as np
import pytest
import torch
from scipy import ndimage, stats

import recon_kit as rk
from recon_kit.networks.pretrained import shipped_file
from recon_kit.physics.reconstructed import CorrelatedImage
from recon_kit.physics.scan import stack
from recon_kit.solvers import poisson
from recon_kit.study import detectability, filtered, image_quality
from recon_kit.study.phantoms import trunk_phantom

DOWN, ACROSS = np.mgrid[-1:1:64j, -1:1:64j]
BODY = 1.0 * (np.hypot(ACROSS / 0.85, DOWN / 0.6) < 1)
FLAT = ndimage.binary_erosion(BODY, iterations=5)


@pytest.fixture(scope="module")
def trunk():
    return trunk_phantom()


def test_the_scores_of_images_whose_faults_are_known(trunk, rng):
    healthy = trunk.truth - trunk.added
    runs = 1.03 * healthy + 0.6 * trunk.added + 0.04 * rng.standard_normal((40, *healthy.shape))
    found = image_quality(runs, trunk)
    expected = {"bias": 3, "spread": 5, "contrast": 61, "ring": 103}
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=0.6)


def test_flat_uptake_stays_flat_and_lesions_stand_out_more_than_in_osem(trunk):
    scans = [trunk.scan(1e6, seed) for seed in range(2)]
    ours = image_quality([result.image for result in rk.reconstruct(scans)], trunk)
    osem = [filtered(result.image, 6, trunk.pixel_size) for result in rk.reconstruct(scans, "osem")]
    theirs = image_quality(osem, trunk)
    # The step that keeps faint lesions detectable raises the spread from 2.9 to 4.3%.
    assert ours["spread"] < 4.6 < theirs["spread"] and ours["contrast"] > theirs["contrast"] + 10
    assert abs(ours["bias"]) < 2 and 90 < ours["ring"] < 110


@pytest.mark.parametrize(
    "counts, scanner",
    [(counts, scanner) for counts in (1e4, 1e6, 1e8, 1e11) for scanner in ({}, {"psf": 2.5})]
    + [(1e4, {"angles": 20}), (1e6, {"angles": 20})],
)
def test_water_is_smoother_than_in_osem(counts, scanner):
    scan = rk.simulate_pet(BODY, counts=counts, background=counts / 1e4, **scanner)
    ours, osem = (rk.reconstruct(scan, method).image[FLAT] for method in ("auto", "osem"))
    assert ours.std() < 0.5 * osem.std() and ours.mean() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("counts", [3e5, 1e6, 1e7])
@pytest.mark.parametrize("psf", [0, 1.6])
def test_noise_does_not_grow_into_texture_where_there_is_some(head, counts, psf):
    scan = rk.simulate_pet(head, counts=counts, psf=psf)
    ours, theirs = (rk.psnr(rk.reconstruct(scan, m).image, head) for m in ("auto", "unrolled"))
    assert ours > theirs - 1.5  # such growth costs 3 to 6 dB


@pytest.mark.parametrize("side", [32, 48, 100])
def test_the_denoiser_has_not_learned_the_outline_of_its_training_patches(side, rng):
    disc = 0.6 * (np.hypot(*(np.indices((side, side)) / side - 0.5)) < 0.52)
    noisy = rng.normal(disc, 0.07)
    image = rk.denoise(noisy, 0.1, shipped_file("pet-denoiser"))
    assert (image - disc).std() < 0.6 * (noisy - disc).std()


@pytest.mark.parametrize("around", [0.5, 1])
def test_no_cold_ring_around_a_hot_lesion(around):
    distance = 31.5 * np.hypot(ACROSS - 0.3, DOWN)
    truth = np.select([distance < 1.8, distance < 10], [7.5, around], BODY)
    results = rk.reconstruct([rk.simulate_pet(truth, counts=3e5, seed=n) for n in range(3)])
    ring = np.mean([each.image[(distance > 2.5) & (distance < 5)] for each in results])
    assert ring == pytest.approx(around, rel=0.1)


def test_scoring_steps_end_at_the_likelihood_s_own_minimiser(head, monkeypatch):
    scan = stack([rk.simulate_pet(head[::4, ::4] + 0.5, 3000, psf=1.5, background=20)])
    image = anchor = torch.from_numpy(ndimage.gaussian_filter(head[::4, ::4], 1) + 0.5)[None]
    monkeypatch.setattr(poisson, "MIN_COUNTS", 0)
    step = poisson.scoring_step(scan, passes=4)
    for _ in range(5):
        image = step(anchor, 0.05, image)
    exact = scan.prox(anchor, 0.05, passes=2000)
    assert (image - exact).norm() < 0.05 * (anchor - exact).norm()


@pytest.mark.parametrize("width", [0.7, 1.2])
@pytest.mark.parametrize("counts", [5e4, 1e6])
def test_a_finished_image_is_denoised(width, counts):
    osem = rk.reconstruct(rk.simulate_pet(BODY, counts=counts), "osem").image
    noisy = 5000 * ndimage.gaussian_filter(osem, width)
    image = rk.reconstruct(CorrelatedImage(noisy)).image
    assert image[FLAT].std() < 0.6 * noisy[FLAT].std()
    assert image[FLAT].mean() == pytest.approx(noisy[FLAT].mean(), rel=0.02)


def test_the_observer_reaches_the_ideal_one_in_white_noise_and_guesses_without_a_lesion(rng):
    sites, present = [(16, 16), (16, 48), (48, 32)], rng.random((600, 3)) < 0.5
    offsets = np.indices((64, 64)) - np.array(sites)[..., None, None]
    lesions = 0.5 * np.exp(-np.square(offsets).sum(1) / 8)
    noise = rng.normal(BODY, 1, (600, 64, 64))
    ideal = stats.norm.cdf(np.linalg.norm(lesions[0]) / np.sqrt(2))
    found = detectability(noise + np.tensordot(present, lesions, 1), sites, present)
    assert found == pytest.approx(ideal, abs=0.02)
    assert detectability(noise, sites, present) == pytest.approx(0.5, abs=0.05)
    with pytest.raises(ValueError, match="more images"):
        detectability(noise, sites, present | True)


def test_faint_lesions_in_water_are_about_as_detectable_as_in_osem(rng):
    sites, present = [(16, 16), (8, 16), (24, 16), (16, 8), (16, 24)], rng.random((80, 5)) < 0.5
    distances = np.linalg.norm(np.indices((33, 33)) - np.array(sites)[..., None, None], axis=1)
    truths = (distances[0] < 15) + np.tensordot(present, 0.5 * (2 - distances).clip(0, 1), 1)
    scans = rk.simulate_pet(truths, counts=80 * 3e4, background=12, psf=1.5)
    ours, osem = (
        detectability([result.image for result in rk.reconstruct(scans, method)], sites, present)
        for method in ("auto", "osem")
    )
    assert osem > 0.8 and ours > osem - 0.02
