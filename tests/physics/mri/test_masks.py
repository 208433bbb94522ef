import numpy as np
import pytest

import recon_kit as rk

MASKS = [rk.radial_mask, rk.variable_density_mask, rk.cartesian_mask]


@pytest.mark.parametrize("make", MASKS)
@pytest.mark.parametrize("shape", [(256, 256), (181, 217), (64, 96)])
@pytest.mark.parametrize("acceleration", [1, 4, 8])
def test_rate_is_the_one_asked_for_and_includes_dc(make, shape, acceleration):
    mask = make(shape, acceleration=acceleration)
    assert mask.dtype == bool and mask.shape == shape
    assert mask.mean() * acceleration == pytest.approx(1, abs=0.05)
    assert mask[shape[0] // 2, shape[1] // 2]


def test_radial_lines_run_from_edge_to_edge():
    star = np.eye(9, dtype=bool) | np.eye(9, dtype=bool)[::-1]
    star[4] = star[:, 4] = True
    assert np.array_equal(rk.radial_mask((9, 9), lines=4), star)
    assert rk.radial_mask((256, 256), lines=15).mean() == pytest.approx(0.06, abs=0.006)


def test_cartesian_mask_is_whole_columns_around_a_band():
    mask = rk.cartesian_mask((10, 100), 4)
    assert (mask == mask[0]).all() and mask[0, 46:54].all()


@pytest.mark.parametrize("make", MASKS[1:])
def test_seed_decides_the_pattern(make):
    assert np.array_equal(make((64, 64), seed=1), make((64, 64), seed=1))
    assert not np.array_equal(make((64, 64), seed=1), make((64, 64), seed=2))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: rk.cartesian_mask((64, 64), 8, centre=0.5), "centre"),
        (lambda: rk.variable_density_mask((64, 64), 8, centre=0.9), "centre"),
        (lambda: rk.cartesian_mask((64, 64), 0.25), "at least 1"),
        (lambda: rk.radial_mask((64, 64), lines=0), "lines"),
        (lambda: rk.radial_mask((64, 64)), "either"),
        (lambda: rk.radial_mask(64, lines=3), "rows, cols"),
        (lambda: rk.radial_mask((5000, 5000), lines=3), "4096"),
    ],
)
def test_bad_requests_name_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
