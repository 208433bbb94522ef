import numpy as np
import pytest
from scipy.optimize import minimize

import recon_kit as rk


def penalty(u, method):
    steps = [(np.roll(u, a, 0) - u, np.roll(u, b, 1) - u) for a in (1, -1) for b in (1, -1)]
    if method == "tv":
        return np.mean([np.sqrt(x**2 + y**2 + 1e-8).sum() for x, y in steps])
    return np.mean([(abs(x) + abs(y) - np.hypot(x, y) / 2).sum() for x, y in steps])


def objective(scan, weight, method="tv"):
    """In float64, from the operator's matrix."""
    basis = np.eye(np.prod(scan.shape)).reshape(-1, *scan.shape)
    matrix = np.stack([scan.forward(pixel).ravel() for pixel in basis], axis=1)

    def value(u):
        predicted, data = matrix @ u.ravel().astype(float), scan.data.ravel()
        if isinstance(scan, rk.PETScan):
            misfit = np.sum(predicted - data / scan.scale * np.log(predicted + 1e-12))
        else:
            misfit = np.sum(abs(predicted - data) ** 2) / 2
        return misfit + weight * penalty(u.reshape(scan.shape).astype(float), method)

    return value


@pytest.mark.parametrize("kind", ["mri", "pet"])
def test_tv_reaches_the_brute_force_minimiser(rng, kind):
    truth = 0.3 + 0.5 * rng.random((6, 5))
    if kind == "mri":
        scan, weight = rk.simulate_mri(truth, rk.radial_mask(truth.shape, lines=3), 0.02), 0.02
    else:
        scan, weight = rk.simulate_pet(truth, 300, angles=9, offsets=8), 0.002
    value = objective(scan, weight)
    best = minimize(value, truth.ravel(), bounds=[(0, None)] * truth.size, tol=1e-13).x
    found = rk.reconstruct(scan, "tv", weight=weight, iterations=1500, peak=1).image
    np.testing.assert_allclose(found.ravel(), best, atol=0.01)


def test_l1_l2_lowers_its_own_objective_below_tvs_image(head):
    truth = head[20:36, 20:36]
    scan = rk.simulate_mri(truth, rk.radial_mask(truth.shape, lines=6), 0.01)
    ours, tvs = (
        rk.reconstruct(scan, name, weight=0.01, iterations=300, peak=1).image
        for name in ("l1-l2", "tv")
    )
    value = objective(scan, 0.01, "l1-l2")
    assert value(ours) < 0.99 * value(tvs)


@pytest.mark.parametrize("method", ["tv", "l1-l2"])
def test_a_piecewise_constant_image_is_recovered_exactly(method):
    truth = np.zeros((32, 32))
    truth[6:20, 8:25], truth[14:28, 4:14] = 0.5, 1
    scan = rk.simulate_mri(truth, rk.radial_mask(truth.shape, lines=10))
    assert rk.psnr(rk.reconstruct(scan, method, iterations=300).image, truth) > 50
