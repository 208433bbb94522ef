import numpy as np
import pytest
import torch

import recon_kit as rk


@pytest.fixture(params=["mri", "pet"])
def scan(request, head):
    if request.param == "pet":
        return rk.simulate_pet(head, scale=2000)
    return rk.simulate_mri(head, rk.radial_mask(head.shape, lines=20), noise=0.01)


def test_both_priors_act(scan):
    """Each prior's own strength moves the result, and so does taking either prior away."""

    def run(**options):
        fixed = {"xi": 0.3, "mu": 0.3, "level": 10, "lam": 5e-4, "iterations": 8}
        return rk.reconstruct(scan, "pam", **fixed | options).image

    both = run()
    changes = [{"xi": 0}, {"mu": 0}, {"lam": 0}, {"denoiser": lambda image, sigma: image}]
    for change in changes:
        assert np.abs(run(**change) - both).mean() > 1e-3, change


def test_default_weights_use_both_priors(scan):
    both = rk.reconstruct(scan, "pam").image
    # On MRI the tuned threshold is low, so the frame's part is small.
    for change in ({"threshold": 0}, {"denoiser": lambda image, sigma: image}):
        assert np.abs(rk.reconstruct(scan, "pam", **change).image - both).mean() > 2e-4, change


@pytest.mark.parametrize("frame", ["dct", "haar"])
def test_plain_objective_never_rises_without_the_implicit_prior(scan, frame):
    history = rk.reconstruct(scan, "ddtf", plain=True, frame=frame, iterations=30).history
    objective = history["objective"].to_numpy()
    assert len(objective) > 10 and (np.diff(objective) <= 1e-6 * objective[0]).all()
    assert objective[-1] < 0.99 * objective[0]


def test_gradient_step_stays_stable_under_large_weights(head):
    result = rk.reconstruct(
        rk.simulate_pet(head), "ddtf", plain=True, mu=200, iterations=10, tolerance=0
    )
    assert (np.diff(result.history["objective"]) <= 1e-4).all()


def test_plain_mode_converges_to_the_closed_form_of_a_quadratic_prior(head):
    # With R(z) = ‖z‖²/2 the denoiser halves its input, and eliminating z leaves ξ/4·‖u‖².
    scan = rk.simulate_mri(head, rk.cartesian_mask(head.shape, 2))
    result = rk.reconstruct(
        scan, "mwcnn", plain=True, xi=0.4, denoiser=lambda u, _: u / 2, tolerance=1e-7
    )
    np.testing.assert_allclose(result.image, scan.prox(0 * head, 0.2), atol=1e-5)


@pytest.mark.parametrize("estimator", ["immerkaer", "pca"])
def test_estimated_level_follows_the_noise(head, estimator):
    def first_level(noise):
        scan = rk.simulate_mri(head, head >= 0, noise)
        result = rk.reconstruct(
            scan, "pam", plain=True, level=estimator, level_gain=1, iterations=1, peak=1
        )
        return result.history["level"].item()

    assert first_level(10 / 255) == pytest.approx(12, abs=2.1)
    assert first_level(30 / 255) == pytest.approx(30, abs=4.1)


def test_em_lowers_the_cost_and_keeps_the_total_count(head):
    scan = rk.simulate_pet(head)
    result = rk.reconstruct(scan, "em", iterations=16)
    assert (np.diff(result.history["cost"]) < 0).all()
    assert scan.scale * scan.forward(result.image).sum() == pytest.approx(scan.data.sum(), 1e-4)
    assert rk.psnr(rk.reconstruct(scan, "osem", iterations=4, subsets=4).image, result.image) > 35


def test_subset_steps_converge_to_the_true_minimiser_and_not_to_a_cycle(head):
    scan, anchor = rk.simulate_pet(head, scale=100), torch.tensor(head)
    exact = scan.prox(anchor, 3.0, passes=100)
    image = anchor + 0.1
    for _ in range(20):
        image = scan.subset_step(anchor, 3.0, image, 8)
    cycling = scan.prox(anchor, 3.0, passes=20, subsets=8)
    assert (image - exact).abs().mean() < 0.01 * (cycling - exact).abs().mean()


def test_a_start_that_is_zero_along_rays_with_counts_makes_no_hot_pixels(head):
    start = np.where(head > 0.3, head, 0)
    result = rk.reconstruct(rk.simulate_pet(head), "ddtf", start=start, iterations=6)
    assert result.image.max() < 1.5
