import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit.data.public import public_images
from recon_kit.priors.frames import haar_basis
from recon_kit.priors.patches import (
    KAISER,
    _spline_wavelets,
    filter_groups,
    find_groups,
    sparse_code,
    threshold_groups,
    threshold_stage,
)


def test_groups_are_the_nearest_patches(rng):
    image = rng.random((18, 20)).astype(np.float32)  # small enough for one search window
    patches = np.lib.stride_tricks.sliding_window_view(image, (8, 8)).reshape(-1, 64)
    (groups,) = find_groups(torch.tensor(image), 8, 3)
    for group in groups.numpy():
        distances = ((patches - patches[group[0]]) ** 2).sum(1)
        assert set(group) == set(np.argsort(distances)[:8])


@pytest.mark.parametrize("shape", [(1, 1), (7, 9), (8, 40), (37, 53)])
@pytest.mark.parametrize("basis", [haar_basis(8), _spline_wavelets()], ids=["haar", "bior"])
@pytest.mark.parametrize("flat", [False, True])
def test_a_filter_that_does_nothing_gives_the_image_back(rng, shape, basis, flat):
    image = torch.ones(shape) if flat else torch.tensor(rng.random(shape)).float()
    groups = find_groups(image, 16, 4, limit=0.13)
    found = filter_groups([image], groups, basis, lambda s: (s, 1 + torch.rand(len(s))), KAISER)
    torch.testing.assert_close(found, image, atol=1e-4, rtol=0)


def test_bm3d_is_near_its_published_score_and_both_stages_count(public_data, rng):
    truth, sigma = public_images("set12", "test")[1], 25 / 255  # House: 32.86 dB in Dabov et al.
    noisy = torch.tensor(truth / sigma + rng.standard_normal(truth.shape)).float()
    first = sigma * threshold_stage(noisy, threshold_groups(noisy))
    both = rk.psnr(rk.denoise(sigma * noisy, sigma, "bm3d"), truth)
    assert both == pytest.approx(32.86, abs=0.25) and both > rk.psnr(first, truth) + 0.3


def test_matching_pursuit_finds_a_sparse_code(rng):
    atoms = torch.nn.functional.normalize(torch.tensor(rng.normal(size=(50, 120))).float())
    codes = torch.zeros(20, 50)
    for row in codes:
        row[rng.choice(50, 3, replace=False)] = torch.tensor([3.0, -2.0, 1.0])
    torch.testing.assert_close(sparse_code(codes @ atoms, atoms, 1e-3), codes, atol=1e-3, rtol=0)
