"""The authors' solver, against direct solutions and plain NumPy."""

from itertools import islice

import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

import recon_kit as rk
from recon_kit.papers.wu2024.methods import clipped_descent, interior_frame, released_pam
from recon_kit.solvers.pam import Penalties


def test_the_u_step_ends_at_the_minimiser_within_the_box(rng):
    matrix, f, anchor = rng.normal(size=(9, 6)) / 5, rng.normal(size=9), rng.random(6)
    normal, back = torch.tensor(matrix.T @ matrix), torch.tensor(matrix.T @ f)
    start, pulled_to = torch.full((1, 1, 6), 0.5).double(), torch.tensor(anchor)
    for _ in range(30):  # each call may end early, when its change grows
        start = clipped_descent(
            start, lambda u, pull: u @ normal - back + pull, pulled_to, 0.3, 0, 50
        )
    stacked = np.vstack([matrix, 0.3**0.5 * np.eye(6)]), np.r_[f, 0.3**0.5 * anchor]
    assert start.ravel().numpy() == pytest.approx(lsq_linear(*stacked, (0, 1)).x, abs=1e-4)


def test_the_pull_is_that_of_equation_20_as_printed():
    """At a fixed point, (u − f) + (ξ + α)·√2·(u − z)/2 = 0."""
    weights, start = Penalties(0.4, 0, 1e-3, 0, 0), torch.full((1, 1, 1), 0.5)
    images = released_pam(
        start, lambda u, pull: u - 0.9 + pull, torch.clone, lambda u: 0 * u + 0.2, weights, 0, 50
    )
    half = 0.401 * 2**0.5 / 2
    assert next(islice(images, 60, None)).item() == pytest.approx((0.9 + half * 0.2) / (1 + half))


def test_the_frame_sees_no_patch_that_wraps_around(rng):
    image = torch.tensor(rng.random((1, 12, 14))).float()
    weights = Penalties(0, 1, 0, 5e-5, 5e-5)
    torch.testing.assert_close(interior_frame(image, 0, weights)(image), image)
    means_only = interior_frame(image, 1e6, weights)(image)
    assert means_only[0, 0, 0].item() == pytest.approx(image[0, :8, :8].mean().item(), abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"mu": 0}, {"seed": 1}])
def test_it_improves_both_kinds_of_scan(head, options):
    truth = head[8:56, 8:56]
    mri = rk.simulate_mri(truth, rk.radial_mask(truth.shape, acceleration=3))
    for scan in (mri, rk.simulate_pet(truth)):
        image = rk.reconstruct(scan, "wu2024", peak=1, iterations=40, **options).image
        assert 0 <= image.min() <= image.max() <= 1
        assert rk.psnr(image, truth) > rk.psnr(scan.initial(), truth) + 0.3


def test_an_image_with_phase_is_refused(head):
    with pytest.raises(ValueError, match="a real image"):
        rk.reconstruct(rk.simulate_mri(1j * head, np.ones(head.shape)), "wu2024")
