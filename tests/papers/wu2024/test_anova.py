import numpy as np
import pandas as pd
import pytest
from scipy import stats

from recon_kit.papers.wu2024.experiments import pooled_anova, repeated_measures, sphericity


def table(values):
    """From (images, methods, starts)."""
    index = pd.MultiIndex.from_product(map(range, values.shape), names=["image", "method", "start"])
    return pd.Series(values.ravel(), index, name="psnr").reset_index()


def study(rng, leads=(0, 0, 0)):
    values = rng.normal(30, 1, (10, 1, 1)) + rng.normal(0, 0.2, (10, 3, 1))
    return values + rng.normal(0, 0.01, (10, 3, 5)) + np.array(leads)[:, None]


def test_repeated_measures_against_the_sums_of_squares(rng):
    values = study(rng, (0, 0.2, 0.5))
    means = values.mean(2)
    effect = 10 * np.sum((means.mean(0) - means.mean()) ** 2)
    error = np.sum((means - means.mean(0) - means.mean(1, keepdims=True) + means.mean()) ** 2)
    overall, first, _ = repeated_measures(table(values)).to_dict("records")
    assert overall["statistic"] == pytest.approx((effect / 2) / (error / 18))
    assert overall["effect size"] == pytest.approx(effect / (effect + error))
    assert overall["p"] > stats.f.sf(overall["statistic"], 2, 18)

    gaps = means[:, 2] - means[:, 0]  # the largest of three gaps, so Holm triples its p
    assert first["p"] == pytest.approx(3 * stats.ttest_1samp(gaps, 0).pvalue)
    reach = stats.t.ppf(1 - 0.025 / 3, 9) * stats.sem(gaps)
    assert [first["low"], first["high"]] == pytest.approx(gaps.mean() + np.array([-reach, reach]))


def test_copied_starts_fool_only_the_pooled_test(rng):
    values = study(rng, (0, 0.1, 0.2))
    once, copied = table(values), table(np.tile(values, 20))
    assert pooled_anova(copied)["p"][0] < 0.01 < 0.05 < pooled_anova(once)["p"][0]
    pd.testing.assert_frame_equal(repeated_measures(once), repeated_measures(copied))


def test_the_pooled_lead_is_the_last_methods(rng):
    values = study(rng, (0, 0, 3))
    rows = pooled_anova(table(values)).iloc[1:]
    assert rows["lead"].tolist() == pytest.approx(values[:, 2].mean() - values.mean((0, 2))[:2])
    assert (rows["low"] > 0).all() and (rows["p"] < 1e-6).all()


def test_sphericity_spans_its_bounds(rng):
    assert sphericity(rng.normal(size=(20_000, 3))) == pytest.approx(1, abs=0.01)
    assert sphericity(rng.normal(size=(50, 1)) * [0, 1, 3]) == pytest.approx(0.5)
