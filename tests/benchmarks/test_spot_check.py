import numpy as np
import pytest

import recon_kit as rk
from benchmarks.spot_check import ROWS, stale_rows
from recon_kit.study.benchmark import Case
from recon_kit.study.tables import score_cases, with_means


@pytest.fixture
def recorded(head):
    scans = (rk.simulate_mri(head, rk.radial_mask(head.shape, lines=n)) for n in range(8, 20))
    cases = {f"{n}": Case(f"{n}", head, scan) for n, scan in enumerate(scans)}
    table, _ = score_cases(list(cases.values()), {"zeros": "zero-filled"})
    return with_means(table, {"all": list(cases.values())}), cases


@pytest.mark.parametrize(("drift", "stale"), [(0.09, 0), (0.11, ROWS), (-1, ROWS), (np.nan, ROWS)])
def test_a_row_is_stale_beyond_a_tenth_of_a_decibel(recorded, drift, stale):
    table, cases = recorded
    assert len(stale_rows(table.assign(psnr=table["psnr"] + drift), cases, "abc")) == stale


def test_the_commit_chooses_the_rows(recorded):
    table, cases = recorded
    first, again, other = (stale_rows(table.assign(psnr=0), cases, c) for c in ("a", "a", "b"))
    assert first == again != other
