import numpy as np
import pytest
from scipy import stats

import recon_kit as rk
from recon_kit.papers.wu2024.experiments import rician_scan


def log_likelihood(u, f, sigma):
    return stats.rice.logpdf(f, u / sigma, scale=sigma)


@pytest.mark.parametrize("sigma", [0.02, 0.3])
def test_the_cost_is_scipys_rician_likelihood(rng, sigma):
    truth = rng.random((6, 7))
    scan, (a, b) = rician_scan(truth, sigma), np.abs(truth + sigma * rng.normal(size=(2, 6, 7)))
    expected = sigma**2 * np.sum(
        log_likelihood(b, scan.data, sigma) - log_likelihood(a, scan.data, sigma)
    )
    assert scan.cost(a) - scan.cost(b) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("weight", [0.2, 3])
def test_prox_is_the_brute_force_minimiser(rng, weight):
    scan, anchor = rician_scan(rng.random((4, 5)) ** 3, 0.2), rng.uniform(-0.1, 1, (4, 5))
    u = np.linspace(0, 2, 4001)[:, None, None]
    values = -(0.2**2) * log_likelihood(u, scan.data, 0.2) + weight / 2 * (u - anchor) ** 2
    np.testing.assert_allclose(scan.prox(anchor, weight), u.ravel()[values.argmin(0)], atol=2e-3)


def test_with_a_mask_the_adjoint_holds_and_prox_descends(rng, head):
    mask = rk.variable_density_mask(head.shape, 3)
    scan, u = rician_scan(0.3 + head, 0.05, mask), rng.random(head.shape)
    f = rng.normal(size=head.shape) + 1j * rng.normal(size=head.shape)
    assert np.vdot(f, scan.forward(u)).real == pytest.approx(np.vdot(scan.adjoint(f), u), 1e-3)
    steps = [scan.prox(u, 0.5, passes=passes) for passes in (1, 2, 6)]
    values = [scan.cost(x) + 0.25 * np.sum((x - u) ** 2) for x in steps]
    assert values[0] > values[1] > values[2]


@pytest.mark.parametrize("method", ["auto", "pam", "ddtf", "mwcnn"])
def test_the_bias_of_the_gaussian_model_goes(head, method):
    scan, air = rician_scan(head, 0.08), head < 0.01
    ours, gaussian = rk.reconstruct(scan, method).image, rk.denoise(scan.data, 0.08)
    assert ours[air].mean() < 0.04 < 0.09 < gaussian[air].mean()
    assert rk.psnr(ours, head) > rk.psnr(gaussian, head) + 3


@pytest.mark.parametrize("method", ["auto", "mwcnn"])
def test_the_iteration_is_at_least_as_good_as_the_simple_bias_correction(head, method):
    scan = rician_scan(head, 0.08)
    simple = np.sqrt(np.maximum(rk.denoise(scan.data, 0.08) ** 2 - 2 * 0.08**2, 0))
    assert rk.psnr(rk.reconstruct(scan, method).image, head) >= rk.psnr(simple, head)


@pytest.mark.parametrize("acceleration", [1, 3])
@pytest.mark.parametrize("sigma", [0.002, 0.02, 0.3])
def test_the_true_image_has_a_misfit_of_one_and_a_wrong_image_more(head, sigma, acceleration):
    scan = rician_scan(head, sigma, rk.radial_mask(head.shape, acceleration=acceleration))
    right, wrong = (scan.normalised_residual(scan.as_image(u)).item() for u in (head, head.T))
    assert right == pytest.approx(1, abs=0.15) and wrong > 1.5


@pytest.mark.parametrize("sigma", [0.02, 0.1])
def test_a_results_misfit_is_near_one(head, sigma):
    assert 0.4 < rk.reconstruct(rician_scan(head, sigma), "mwcnn").misfit < 1.3


@pytest.mark.parametrize("sigma", [1e-4, 0.02])
def test_an_undersampled_magnitude_is_improved(head, sigma):
    scan = rician_scan(head, sigma, rk.radial_mask(head.shape, acceleration=3))
    assert rk.psnr(rk.reconstruct(scan).image, head) > rk.psnr(scan.data, head) + 1.5


def test_units_batches_and_blank_images(head):
    scan = rician_scan(head[:37, :53], 0.08)
    scans = [scan, rk.RicianScan(2000 * scan.data, 160), rk.RicianScan(0 * scan.data, 0.1)]
    plain, scaled, blank = (result.image for result in rk.reconstruct(scans, "mwcnn"))
    assert rk.psnr(scaled / 2000, plain) > 45 and not blank.any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-np.ones((8, 8)), 0.1), "negative"),
        ((1j * np.ones((8, 8)), 0.1), "must be real"),
        ((np.ones((8, 8)), 0), "sigma"),
        ((np.ones((8, 8)), 0.1, np.ones((4, 4))), "mask has shape"),
        ((np.ones((8, 8)), 0.1, np.eye(8)[::-1]), "centre"),
    ],
)
def test_bad_input_names_the_cause(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        rk.RicianScan(*arguments)
