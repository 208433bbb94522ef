from functools import cache

import numpy as np
import pytest
import torch

import recon_kit as rk
from recon_kit.data.builtin import LESSON_SLICES, tissue_maps
from recon_kit.data.public import resized
from recon_kit.methods import batches
from recon_kit.networks.pretrained import shipped_file

MAPS = [tissue_maps(position)[:, 64:160, 48:144] for position in LESSON_SLICES]
TRUTH, GUIDE = (
    np.stack([resized(np.tensordot(contrast, each, 1), (48, 48)) for each in MAPS])
    for contrast in ((0, 1, 0.25), (0.15, 0.6, 1))
)
SCANS = rk.simulate_pet(TRUTH, counts=1e5 * len(TRUTH), background=10, psf=2)


def images(scans=SCANS, **options):
    return np.stack([result.image for result in rk.reconstruct(scans, **options)])


@cache
def whole():
    return images(volume=True)


def stripes(volume):
    return np.diff(volume - TRUTH, axis=0).std()


def test_a_volume_is_better_than_its_slices_and_smoother_from_the_side():
    slices = images()
    assert rk.psnr(whole(), TRUTH) > rk.psnr(slices, TRUTH) + 0.4
    assert stripes(whole()) < 0.7 * stripes(slices)


def test_slabs_leave_no_seam(monkeypatch):
    monkeypatch.setattr(batches, "SLAB_PIXELS", 11 * 48**2)
    parts = images(volume=True)
    assert not np.array_equal(parts, whole())
    assert rk.psnr(parts, TRUTH) > rk.psnr(whole(), TRUTH) - 0.2
    steps = np.diff(parts - TRUTH, axis=0).std((1, 2))
    assert steps.max() < 2 * np.median(steps)


@pytest.mark.parametrize("slices", [1, 32, 33, 57, 300])
def test_slabs_are_bounded_and_keep_each_slice_once(slices):
    parts = list(batches.slabs(slices, (256, 256)))
    assert [n for _, kept in parts for n in kept] == list(range(slices))
    assert all(set(kept) <= set(slab) and len(slab) <= 32 for slab, kept in parts)


def test_a_lesion_in_one_slice_stays_there():
    lesion = np.zeros(TRUTH.shape, bool)
    lesion[7] = np.hypot(*(np.indices((48, 48)) - np.array([[[16]], [[14]]]))) < 2.5
    scans = rk.simulate_pet(TRUTH + lesion, SCANS[0].scale, background=10, psf=2)
    added = (images(scans, volume=True) - whole())[:, lesion[7]].mean(1)
    assert added[7] > 0.7 and abs(added[[6, 8]]).max() < 0.15


def test_a_denoiser_for_single_slices_says_so():
    with pytest.warns(UserWarning, match="denoised one by one"):
        assert np.isfinite(images(SCANS[:3], volume=True, denoiser="tv")).all()


def test_a_file_of_the_pet_denoiser_gets_the_neighbours():
    given = images(SCANS[:3], volume=True, denoiser=shipped_file("pet-denoiser"))
    np.testing.assert_array_equal(given, images(SCANS[:3], volume=True))


def test_a_users_module_may_have_any_config():
    class Unchanged(torch.nn.Module):
        config = object()

        def forward(self, image, sigma):
            return image

    assert np.isfinite(rk.reconstruct(SCANS[0], denoiser=Unchanged()).image).all()


def test_a_guide_helps_a_volume_too():
    assert rk.psnr(images(volume=True, guide=GUIDE), TRUTH) > rk.psnr(whole(), TRUTH) + 2


def test_a_hot_slice_does_not_cost_its_neighbours_their_guide():
    gains = np.array([1, 50, 1])[:, None, None]
    scans = rk.simulate_pet(gains * TRUTH[:3], SCANS[0].scale, background=10, psf=2)
    joined, alone = images(scans, volume=True, guide=GUIDE[:3]), images(scans[:1], guide=GUIDE[0])
    assert rk.psnr(joined[0], TRUTH[0]) > rk.psnr(alone[0], TRUTH[0]) - 0.5


def test_slices_of_air_stay_empty_and_units_do_not_matter():
    scans = rk.simulate_pet(1e-4 * TRUTH[:4] * np.array([0, 0, 1, 1])[:, None, None], counts=1e6)
    found = 1e4 * images(scans, volume=True)
    assert not found[:2].any()
    assert found[2:].mean() == pytest.approx(TRUTH[2:4].mean(), rel=0.02)


@pytest.mark.parametrize(
    ("scans", "method", "message"),
    [
        (SCANS, "osem", "needs the method 'auto'"),
        ([SCANS[0], rk.simulate_pet(TRUTH[0, 1:])], "auto", "scan 2 differs"),
        (rk.simulate_mri(TRUTH, TRUTH[0] > -1), "auto", "is for PET"),
    ],
)
def test_what_is_no_pet_volume_is_refused(scans, method, message):
    with pytest.raises(ValueError, match=message):
        rk.reconstruct(scans, method, volume=True)
