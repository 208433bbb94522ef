import numpy as np
import pytest

import recon_kit as rk
from recon_kit.study import measured_pet_scan, realistic_pet_cases


def test_the_scans_hold_the_counts_and_the_background_that_their_names_state():
    for case, counts in zip(realistic_pet_cases("quick", "test"), (3e5, 3e6), strict=True):
        assert case.scan.data.sum() == pytest.approx(1.5 * counts, rel=0.01)
        trues = case.scan.scale * case.scan.forward(case.truth)
        assert np.sum(trues) == pytest.approx(counts, rel=1e-3)


def test_the_gaps_hold_no_counts_and_the_geometry_explains_the_rest(public_data):
    scan = measured_pet_scan()
    assert scan.data.sum() == scan.data[scan.factors > 0].sum() == 218_881
    assert 0.95 < rk.reconstruct(scan, "osem").misfit < 1.05
