import numpy as np
import pytest

from recon_kit.study import realistic_pet_cases


def test_the_scans_hold_the_counts_and_the_background_that_their_names_state():
    for case, counts in zip(realistic_pet_cases("quick", "test"), (3e5, 3e6), strict=True):
        assert case.scan.data.sum() == pytest.approx(1.5 * counts, rel=0.01)
        trues = case.scan.scale * case.scan.forward(case.truth)
        assert np.sum(trues) == pytest.approx(counts, rel=1e-3)
