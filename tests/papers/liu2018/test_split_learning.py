from itertools import islice

import pytest
import torch

import recon_kit as rk
from recon_kit.papers.liu2018.methods import move_inputs, split_inference
from recon_kit.physics.scan import stack
from recon_kit.priors.variation import gradient, lengths
from recon_kit.solvers.splitting import split_bregman


@pytest.mark.parametrize(("follows_network", "expected"), [(False, 3 / 5), (True, 3 / 4)])
def test_inference_ends_at_the_fixed_point_worked_out_by_hand(follows_network, expected):
    """With J(z) = (z − 1)²/2 and f(x) = 3x/4, at ρ = 1.

    Following x, f(x) − x = J′(x), so x = 4/5. Following x̂, z = f(z − J′(z)), so z = 3/4.
    """
    images = split_inference(
        torch.zeros(()), lambda _, a: (1 + a) / 2, lambda x: 0.75 * x, 1, follows_network
    )
    assert next(islice(images, 200, None)).item() == pytest.approx(expected, abs=1e-4)


def test_the_inputs_move_to_the_minimiser_for_a_linear_network():
    torch.manual_seed(0)
    b, z, truth = torch.randn(3, 5)
    matrix, rho = torch.eye(5) + 0.1 * torch.randn(5, 5), 3
    x, dual = move_inputs(b, z, truth, lambda x: matrix @ x, rho, steps=60)
    normal = 2 * matrix.T @ matrix + rho * torch.eye(5)
    torch.testing.assert_close(x, torch.linalg.solve(normal, 2 * matrix.T @ truth + rho * (z - b)))
    torch.testing.assert_close(dual, b + x - z)


def test_the_lowest_weight_of_tv_is_its_limit_and_converges(head):
    scan = rk.simulate_mri(head, rk.radial_mask(head.shape, acceleration=4))
    found = rk.reconstruct(scan, "tv", weight=1e-8).image
    limit = rk.reconstruct(scan, "tv", weight=1e-10, iterations=500).image
    assert abs(scan.forward(found) - scan.data).max() < 1e-4
    assert rk.psnr(found, head) == pytest.approx(rk.psnr(limit, head), abs=0.02)


def test_tv_near_an_anchor_is_as_low_as_gradient_descent_gets(head):
    truth = head[24:40, 24:40]
    scan = stack([rk.simulate_mri(truth, rk.radial_mask(truth.shape, lines=4), 0.02)])
    anchor, weight = torch.tensor(truth.T.copy())[None], torch.full((1, 1, 1), 0.01)

    def objective(u):
        variation = (lengths(gradient(u) + 1e-9)).mean(0).sum()
        return (scan.cost(u) + weight * variation + 0.15 * (u - anchor).square().sum()).sum()

    found = next(islice(split_bregman(scan, weight, 0.03, near=(anchor, 0.3)), 100, None))
    u = anchor.clone().requires_grad_()
    optimiser = torch.optim.Adam([u])
    for rate in torch.logspace(-1.5, -4, 400).tolist():
        optimiser.param_groups[0]["lr"] = rate
        optimiser.zero_grad()
        objective(u).backward()
        optimiser.step()
    torch.testing.assert_close(found, u.detach(), atol=3e-3, rtol=0)
