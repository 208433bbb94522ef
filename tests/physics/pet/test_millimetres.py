"""A real PET scanner's terms, against what can be worked out for a disc."""

import numpy as np
import pytest
from scipy import ndimage

import recon_kit as rk

PIXEL, SIDE, RADIUS = 4.0, 64, 90  # mm
AXIS = (np.arange(SIDE) - (SIDE - 1) / 2) * PIXEL
DISC = np.clip((RADIUS - np.hypot(AXIS, AXIS[:, None])) / PIXEL + 0.5, 0, 1)
RING = 300 * np.sin((np.arange(80) - 39.5) * np.pi / 280)  # a ring's bins crowd at its sides
EVEN = (np.arange(80) - 39.5) * 3


def chords(offsets):
    return 2 * np.sqrt(np.clip(RADIUS**2 - offsets**2, 0, None))[:, None]


@pytest.mark.parametrize("offsets, bins", [(EVEN, {"bin_size": 3}), (RING, {"offsets_mm": RING})])
def test_a_ray_sees_its_chord_and_is_attenuated_along_it(offsets, bins):
    blank, inside = np.zeros((80, 30)), abs(offsets) < 0.7 * RADIUS
    sizes = {"pixel_size": PIXEL, "shape": DISC.shape, **bins}
    plain = rk.PETScan(blank, **sizes).forward(DISC)[inside]
    dimmed = rk.PETScan(blank, attenuation_map=0.096 * DISC, **sizes).forward(DISC)[inside]
    expected = np.tile(chords(offsets)[inside], 30)
    np.testing.assert_allclose(plain * SIDE * PIXEL, expected, rtol=0.03)
    np.testing.assert_allclose(dimmed / plain, np.exp(-0.0096 * expected), rtol=0.03)


def test_a_blur_in_millimetres_has_that_width():
    point = np.zeros((65, 65))
    point[32, 32] = 1
    scan = rk.PETScan(np.zeros((65, 1)), angles=[0], pixel_size=2, psf_mm=9)
    profile = scan.forward(point)[:, 0]
    variance = np.average((2.0 * (np.arange(65) - 32)) ** 2, weights=profile)
    assert np.sqrt(8 * np.log(2) * variance) == pytest.approx(9, rel=0.03)


@pytest.mark.parametrize("method", ["auto", "osem", "fbp"])
def test_a_ring_scanner_gives_the_true_activity(rng, method):
    mean = 2000 * chords(RING) / (SIDE * PIXEL) * np.exp(-0.0096 * chords(RING)) + 5
    terms = {"offsets_mm": RING, "pixel_size": PIXEL, "attenuation_map": 0.096 * DISC}
    scan = rk.PETScan(rng.poisson(np.tile(mean, 64)), 2000, background=5, **terms)
    image = rk.reconstruct(scan, method).image
    assert image[ndimage.binary_erosion(DISC == 1, iterations=4)].mean() == pytest.approx(1, 0.02)


def test_an_attenuation_map_in_other_units():
    def factors(mu, **sizes):
        return rk.PETScan(np.zeros((SIDE, 8)), attenuation_map=mu, **sizes).forward(DISC)

    with pytest.warns(UserWarning, match="1/mm"):
        per_mm = factors(0.0096 * DISC, pixel_size=PIXEL)
    np.testing.assert_allclose(per_mm, factors(0.096 * DISC, pixel_size=PIXEL), rtol=1e-4)
    with pytest.raises(ValueError, match="Hounsfield"):
        factors(1000 * (DISC - 1), pixel_size=PIXEL)
    with pytest.raises(ValueError, match="pixel_size"):
        factors(0.096 * DISC)


@pytest.mark.parametrize("name", ["background", "attenuation", "normalisation"])
def test_a_value_that_is_negative_by_rounding_is_zero(name):
    values = np.ones((8, 8))
    values[3, 3] = -5e-28
    scan = rk.PETScan(np.ones((8, 8)), **{name: values})
    assert (scan.background if name == "background" else scan.forward(values**2))[3, 3] == 0
    with pytest.raises(ValueError, match="negative"):
        rk.PETScan(np.ones((8, 8)), **{name: values - 0.1})


def test_precorrected_counts_are_not_biased_by_clipping(rng):
    counts = rk.simulate_pet(DISC, 10, background=20).data - rng.poisson(20, (SIDE, SIDE))
    with pytest.raises(ValueError, match="precorrected=True"):
        rk.PETScan(counts, 10)
    with pytest.warns(UserWarning, match="not Poisson"):
        image = rk.reconstruct(rk.PETScan(counts, 10, precorrected=True)).image
    assert image[DISC == 1].mean() == pytest.approx(1, abs=0.07)
