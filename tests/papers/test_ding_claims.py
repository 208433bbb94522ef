"""Ding's claims about wavelet ADMM need a sound search for its penalty parameter."""

import pandas as pd
import pytest

from recon_kit.report.claims import CLAIMS
from recon_kit.report.collect import table_of_claims
from recon_kit.study import recorded_table


@pytest.mark.parametrize(
    ("snr", "converged", "is_flawed"),
    [
        ((1, 2, 1), (0, 1, 0), False),
        ((1, 2, 3), (1, 1, 1), True),
        ((3, 2, 1), (1, 1, 1), True),
        ((1, 2, 1), (1, 0.5, 1), True),
    ],
)
def test_a_flawed_search_leaves_only_those_claims_undecided(tmp_path, snr, converged, is_flawed):
    recorded_table("ding2020-images").to_csv(tmp_path / "ding2020-images.csv")
    sweep = pd.DataFrame({"rho": [10, 100, 1000], "snr": snr, "converged": converged})
    sweep.to_csv(tmp_path / "ding2020-rho.csv")
    rows = table_of_claims(CLAIMS, tmp_path.iterdir())
    has_m1 = rows["claim"].str.contains("wavelet ADMM")
    assert has_m1.sum() == 6 and rows.loc[has_m1, "effect"].notna().all()
    assert rows["verdict"].str.startswith("undecided").equals(has_m1 & is_flawed)
