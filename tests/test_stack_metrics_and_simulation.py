"""The metrics, the simulations and the viewer take stacks of slices."""

import numpy as np
import pytest

import recon_kit as rk
from recon_kit import viz
from recon_kit.viz import widgets

STACK = np.random.default_rng(0).random((3, 16, 20)) * np.array([1, 0.5, 0])[:, None, None]


def test_a_stack_has_one_peak_and_one_score():
    truth = 900 * STACK
    image, peak = 0.9 * truth, truth.max()
    assert rk.psnr(image, truth) == pytest.approx(rk.psnr(np.vstack(image), np.vstack(truth)))
    each = [rk.ssim(*pair, peak) for pair in zip(image, truth, strict=True)]
    assert rk.ssim(image, truth) == pytest.approx(np.mean(each))


def test_pet_slices_share_one_scale_and_the_counts():
    scans = rk.simulate_pet(STACK, counts=1e6)
    assert len({scan.scale for scan in scans}) == 1
    expected = 1e6 * STACK.sum((1, 2)) / STACK.sum()
    np.testing.assert_allclose([scan.data.sum() for scan in scans], expected, rtol=0.02)


def test_each_pet_slice_can_have_its_own_attenuation():
    mu = np.array([0, 0.1])[:, None, None] * np.ones(STACK.shape[1:])
    air, water = rk.simulate_pet([STACK[0]] * 2, attenuation_map=mu, pixel_size=10)
    assert water.data.sum() < 0.4 * air.data.sum()
    with pytest.raises(ValueError, match="attenuation_map has 2 slices"):
        rk.simulate_pet(STACK, attenuation_map=mu, pixel_size=10)


@pytest.mark.parametrize(
    "simulate", [rk.simulate_pet, lambda image: rk.simulate_mri(image, STACK[0] > 0.5, 0.1)]
)
def test_each_slice_has_noise_of_its_own(simulate):
    first, second = simulate([STACK[0]] * 2)
    np.testing.assert_array_equal(first.data, simulate(STACK[0]).data)
    assert (first.data != second.data).mean() > 0.3


def test_the_viewer_shows_the_three_planes_through_a_voxel(monkeypatch):
    pictures = []

    def explore(draw, **sliders):
        assert [len(choices) for choices, _ in sliders.values()] == list(STACK.shape)
        pictures.append(draw(slice=1, row=2, column=19))

    monkeypatch.setattr(widgets, "explore", explore)
    viz.show_volume(STACK, spacing=(5, 2, 2))
    planes = STACK[1], STACK[:, 2], STACK[:, :, 19]
    for panel, plane, aspect in zip(pictures[0].axes, planes, (1, 2.5, 2.5), strict=False):
        np.testing.assert_allclose(panel.images[0].get_array(), plane, rtol=1e-6)
        assert panel.get_aspect() == aspect
