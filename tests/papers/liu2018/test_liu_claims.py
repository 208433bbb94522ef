"""Liu's verdicts follow from the scores, and from the table of tuned values."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from recon_kit.papers.liu2018 import ROWS
from recon_kit.report.claims import CLAIMS
from recon_kit.report.collect import table_of_claims

GROUPS = list(product(("radial", "random-1d"), (0, 0.1)))
TV = {"method": "TV", "setting": "weight", "best": 0.01, "lowest": 1e-8, "highest": 0.1}
TV |= {"trials": 6, "converged": 1.0, "misfit": 0.01}
SCAE = {"method": "SCAE", "setting": "rho", "best": 4, "lowest": 0.1, "highest": 40, "trials": 6}


def verdicts(folder, radial_tv=(), radial_scae=(), gains=()):
    """The changes apply to the radial pattern without noise. SCAE has 1 dB more than the rest."""
    scores, tuning, rng = [], [], np.random.default_rng(0)
    for pattern, noise in GROUPS:
        group, is_changed = {"pattern": pattern, "noise": noise}, (pattern, noise) == GROUPS[0]
        for arm, change in ((TV, radial_tv), (SCAE, radial_scae)):
            tuning.append(group | arm | dict(change if is_changed else ()))
        leads = {"SCAE": 1} | dict(gains if is_changed else ())
        for image, method in product(range(4), ROWS):
            psnr = rng.normal(30 + leads.get(method, 0), 0.01)
            case = {"person": "A", "image": image, "rate": "1/4"}
            scores.append(case | group | {"method": method, "psnr": psnr})
    pd.DataFrame(scores).to_csv(folder / "liu2018-images.csv")
    pd.DataFrame(tuning).to_csv(folder / "liu2018-tuning.csv")
    return table_of_claims(CLAIMS, folder.iterdir()).set_index("claim")["verdict"]


@pytest.mark.parametrize(
    ("tv", "scae", "flaw"),
    [
        ({}, {}, None),
        ({"best": 1e-8, "misfit": 1e-7}, {}, None),  # the limit of a weight of zero
        ({"best": 1e-8}, {}, "(TV's weight)"),
        ({"best": 0.1}, {}, "(TV's weight)"),
        ({}, {"best": 40}, "(SCAE's rho)"),
        ({"converged": 0.5}, {}, "TV converged in only 50% of its runs"),
        ({"trials": 3}, {}, "the numbers of trials differ (3, 6)"),
    ],
)
def test_a_flaw_in_one_pattern_leaves_that_noise_level_undecided(tmp_path, tv, scae, flaw):
    found = verdicts(tmp_path, tv, scae)
    for verdict in found.filter(regex="^Without noise, ").to_numpy()[[0, 1]]:
        assert verdict.startswith("undecided" if flaw else "same direction")
        assert verdict.endswith(flaw or "solver")
    assert found["With noise, SCAE beats TV"].startswith("same direction")


def test_a_learned_method_of_the_paper_must_be_best_in_every_condition(tmp_path):
    found = verdicts(tmp_path, gains={"TV": 2, "ADMM-Net, told the noise": 3})
    assert found["Without noise, a learned method always has the best PSNR"].startswith("opposite")
