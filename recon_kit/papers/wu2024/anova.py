"""Two analyses of a table with a ``psnr`` for each ``image``, ``method`` and ``start``.

Both give a row for all methods at once, and a row for each other method against the last one.
"""

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.multitest import multipletests

EVERY_METHOD = "all methods"


def pooled_anova(scores: pd.DataFrame) -> pd.DataFrame:
    """The paper's test, which treats every run as independent: one-way ANOVA, then Tukey's HSD."""
    groups = {name: rows["psnr"] for name, rows in scores.groupby("method", sort=False)}
    overall, pairs = stats.f_oneway(*groups.values()), stats.tukey_hsd(*groups.values())
    interval = pairs.confidence_interval()
    between = (len(groups) - 1) * overall.statistic
    rows = [
        {
            "against": EVERY_METHOD,
            "statistic": overall.statistic,
            "p": overall.pvalue,
            "effect size": between / (between + len(scores) - len(groups)),  # η²
        }
    ]
    for number, name in enumerate(list(groups)[:-1]):
        at = (-1, number)
        bounds = {"low": interval.low[at], "high": interval.high[at]}
        rows.append({"against": name, "lead": pairs.statistic[at], **bounds, "p": pairs.pvalue[at]})
    return _table(rows)


def repeated_measures(scores: pd.DataFrame) -> pd.DataFrame:
    """Repeated-measures ANOVA with images as subjects. Each image's starts are averaged first.

    The overall p has Greenhouse and Geisser's correction, and its effect size is partial η². The
    paired t-tests have Holm's correction over all pairs, Cohen's d of the differences as their
    effect size, and 95% intervals that hold for all pairs together (Bonferroni).
    """
    means = scores.groupby(["image", "method"], sort=False, as_index=False)["psnr"].mean()
    wide = means.pivot(index="image", columns="method", values="psnr")[means["method"].unique()]
    fit = AnovaRM(means, "psnr", "image", within=["method"]).fit().anova_table.iloc[0]
    ratio, above, below = fit["F Value"], fit["Num DF"], fit["Den DF"]
    epsilon = sphericity(wide.to_numpy())
    rows = [
        {
            "against": EVERY_METHOD,
            "statistic": ratio,
            "p": stats.f.sf(ratio, epsilon * above, epsilon * below),
            "effect size": ratio * above / (ratio * above + below),
        }
    ]
    pairs = [(b, a) for n, b in enumerate(wide) for a in wide.columns[:n]]
    tests = [stats.ttest_rel(wide[b], wide[a]) for b, a in pairs]
    corrected = multipletests([test.pvalue for test in tests], method="holm")[1]
    for (b, a), test, p in zip(pairs, tests, corrected, strict=True):
        if b == wide.columns[-1]:
            differences = wide[b] - wide[a]
            low, high = test.confidence_interval(1 - 0.05 / len(pairs))
            row = {"against": a, "lead": differences.mean(), "low": low, "high": high, "p": p}
            rows.append(
                row
                | {
                    "statistic": test.statistic,
                    "effect size": differences.mean() / differences.std(),
                }
            )
    return _table(rows)


def sphericity(wide: np.ndarray) -> float:
    """Greenhouse and Geisser's ε for (subjects, conditions): 1 if sphericity holds."""
    covariance = np.cov((wide - wide.mean(axis=1, keepdims=True)).T)
    return float(np.trace(covariance) ** 2 / ((wide.shape[1] - 1) * np.sum(covariance**2)))


def _table(rows: list[dict[str, object]]) -> pd.DataFrame:
    return pd.DataFrame(
        rows, columns=["against", "lead", "low", "high", "statistic", "p", "effect size"]
    )
