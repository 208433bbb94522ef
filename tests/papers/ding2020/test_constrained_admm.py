import numpy as np
import pytest
import pywt
import torch
from scipy import optimize

import recon_kit as rk
from recon_kit.papers.ding2020.methods import (
    constrained_admm,
    noise_radius,
    onto_ball,
    shrink_wavelets,
)
from recon_kit.physics.scan import stack


def test_the_ball_holds_the_noise_all_but_rarely(rng):
    lengths = np.linalg.norm(rng.normal(0, 0.3, (4000, 2 * 500)), axis=1)
    radius = noise_radius(torch.tensor(0.3), torch.tensor(500.0)).item()
    assert np.mean(lengths <= radius) == pytest.approx(0.975, abs=0.01)  # two deviations


def test_each_image_is_projected_on_its_own_ball():
    values = torch.tensor([[[3 + 0j, 4j]], [[0.3, 0.4j]], [[0, 0]]])
    expected = torch.tensor([[[0.6 + 0j, 0.8j]], [[0.3, 0.4j]], [[0, 0]]])
    torch.testing.assert_close(onto_ball(values, torch.ones(3, 1, 1)), expected)


@pytest.mark.parametrize("shape", [(32, 32), (37, 50), (3, 1)])
@pytest.mark.parametrize("kind", [torch.float32, torch.complex64])
def test_the_wavelets_lose_nothing(shape, kind):
    images = torch.randn(2, *shape, dtype=kind, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(shrink_wavelets(images, 0)[0], images, atol=1e-5, rtol=0)


def test_admm_finds_what_a_general_solver_finds(rng):
    scan = rk.simulate_mri(rng.random((8, 8)), rng.random((8, 8)) < 0.3, 0.05)
    radius, units = 0.6, np.eye(64).reshape(64, 8, 8)
    low, high = pywt.dwt2(units, "db4", "periodization")
    synthesis = np.hstack([band.reshape(64, -1) for band in (low, *high)])
    matrix = np.stack([scan.forward(unit).ravel() for unit in units], 1) @ synthesis
    matrix = np.hstack([matrix, -matrix]).astype(complex)  # positive and negative parts

    def residual(parts):
        return matrix @ parts - scan.data.ravel()

    inside = {"type": "ineq", "fun": lambda p: radius**2 - np.sum(abs(residual(p)) ** 2)}
    inside["jac"] = lambda p: -2 * (matrix.conj().T @ residual(p)).real
    best = optimize.minimize(
        np.sum, np.ones(128), jac=np.ones_like, bounds=[(0, None)] * 128, constraints=inside,
        options={"maxiter": 500},
    )  # fmt: skip
    assert best.success

    ball, start = torch.full((1, 1, 1), radius), torch.zeros(1, 8, 8)
    states = constrained_admm(stack([scan]), lambda x: shrink_wavelets(x, 0.1)[0], ball, start)
    x, misfit = [next(states) for _ in range(600)][-1]
    assert misfit.item() == pytest.approx(radius, rel=1e-3)
    assert shrink_wavelets(x, 0)[1].item() == pytest.approx(best.fun, rel=2e-3)
