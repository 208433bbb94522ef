"""``rdp`` against its objective, written out pair by pair and minimised by SciPy."""

from itertools import product

import numpy as np
import pytest
import torch
from scipy import optimize

import recon_kit as rk
from recon_kit.data.public import resized

SIDE = 20
TRUTH, T1 = (resized(rk.example_image(name), (SIDE, SIDE)) for name in ("brain-pet", "brain-t1"))
GUIDE = T1 + np.random.default_rng(0).normal(0, 0.01, T1.shape)


def pairs(guide):
    """(pixel, neighbour, weight) for each term of the prior."""
    pixels = list(product(range(SIDE), repeat=2))
    for j in pixels:
        reach = 1 if guide is None else 2
        near = [k for k in pixels if 0 < max(abs(k[0] - j[0]), abs(k[1] - j[1])) <= reach]
        if guide is not None:
            near = sorted(near, key=lambda k: abs(guide[k] - guide[j]))[:5]
        for k in near:
            weight = 1 / np.hypot(k[0] - j[0], k[1] - j[1]) if guide is None else 1.0
            yield j[0] * SIDE + j[1], k[0] * SIDE + k[1], weight


def minimiser(scan, weight, guide):
    own, other, weights = (torch.tensor(each) for each in zip(*pairs(guide), strict=True))
    matrix = torch.tensor(scan.forward(np.eye(SIDE**2).reshape(-1, SIDE, SIDE))).flatten(1).double()
    counts = torch.tensor(scan.data).flatten()

    def objective(values):
        u = torch.tensor(values, requires_grad=True)
        mean = scan.scale * u @ matrix + scan.background + 1e-9
        a, b = u[own], u[other]
        prior = (weights * (a - b) ** 2 / (a + b + 2 * (a - b).abs() + 1e-3)).sum()
        value = (mean - counts * mean.log()).sum() + scan.scale * weight * prior
        value.backward()
        return value.item(), u.grad.numpy()

    start, bounds = np.full(SIDE**2, 0.3), [(0, None)] * SIDE**2
    found = optimize.minimize(objective, start, jac=True, bounds=bounds, tol=1e-14)
    return found.x.reshape(SIDE, SIDE)


@pytest.mark.parametrize("guide", [None, GUIDE], ids=["nearest", "Bowsher"])
@pytest.mark.parametrize(("counts", "background"), [(1e4, 0), (1e5, 100)])
def test_rdp_reaches_the_minimum_of_its_objective(guide, counts, background):
    scan = rk.simulate_pet(TRUTH, counts=counts, background=background, psf=1.5)
    result = rk.reconstruct(scan, "rdp", guide=guide, peak=1)
    expected = minimiser(scan, result.settings["weight"], guide)
    assert np.linalg.norm(result.image - expected) < 0.01 * np.linalg.norm(expected)


def test_each_scan_of_a_list_gets_its_own_guide_and_its_settings_repeat_it(tmp_path):
    scans = [rk.simulate_pet(image, counts=1e5) for image in (TRUTH, TRUTH.T)]
    rk.save(tmp_path / "results.npz", rk.reconstruct(scans, "rdp", guide=[GUIDE, GUIDE.T]))
    result = rk.load_result(tmp_path / "results.npz")[1]
    np.testing.assert_allclose(result.settings["guide"], GUIDE.T, atol=1e-6)
    again = rk.reconstruct(scans[1], "rdp", **result.settings)
    np.testing.assert_allclose(again.image, result.image, atol=5e-3)


@pytest.mark.parametrize(
    ("guide", "message"),
    [(GUIDE[1:], "Resample"), ([GUIDE] * 2, "2 slices"), (GUIDE * np.nan, "guide holds NaN")],
)
def test_a_guide_that_does_not_fit_is_refused(guide, message):
    with pytest.raises(ValueError, match=message):
        rk.reconstruct(rk.simulate_pet(TRUTH), "rdp", guide=guide)
