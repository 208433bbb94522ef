"""Lab 07: the analysis of variance."""

from typing import Any

import numpy as np
from scipy import stats

from recon_kit.arrays import Array
from recon_kit.course.judges import Exercise, Wrong, call, function, prediction, unknown_cause

TEST_STEPS = (
    "The starts are averaged first: five starts on one image are not five pieces of evidence.",
    "The methods are compared image by image, so that each image's difficulty cancels.",
    "A result that is far below zero counts like one that is far above it.",
)


def _f_ratio(groups: Array) -> Any:
    return stats.f_oneway(*groups).statistic


def _paired_t(a: Array, b: Array) -> Any:
    return stats.ttest_rel(a, b).statistic


def _valid_test(answer: Any) -> str:
    rng, trials = np.random.default_rng(0), 200

    def significant(difference: float) -> float:
        found = 0
        for _ in range(trials):
            # Images differ widely, methods suit some of them better, and starts hardly matter.
            shared = rng.normal(30, 2, (12, 1))
            a, b = shared + rng.normal(0, 0.2, (2, 12, 1)) + rng.normal(0, 0.02, (2, 12, 5))
            found += bool(call(answer, a + difference, b, shape=()) < 0.05)
        return found / trials

    if (false := significant(0)) > 0.1:
        raise Wrong(
            f"With two equal methods you find a difference in {false:.0%} of studies, and a valid"
            f" test does so in 5%. {unknown_cause(TEST_STEPS)}"
        )
    if (power := significant(0.3)) < 0.7:
        raise Wrong(
            f"You detect a true difference of 0.3 dB in only {power:.0%} of studies, and need 70%."
            f" {unknown_cause(TEST_STEPS)}"
        )
    return f"Your test gives {false:.0%} false positives, and has a power of {power:.0%}."


# fmt: off
EXERCISES = {
    "f ratio": function(
        _f_ratio,
        lambda rng: (rng.normal(size=(3, 8)) + rng.normal(size=(3, 1)),),
        {
            "Multiply the variance of the means by n, the size of a group.":
                lambda g: _f_ratio(g) / g.shape[1],
            "Use ddof=1 in both variances.":
                lambda g: g.shape[1] * g.mean(1).var() / g.var(1).mean(),
            "Each row is a group, so take means and variances along axis 1.":
                lambda g: _f_ratio(g.T),
            "One of the variances lacks ddof=1.": [
                lambda g: g.shape[1] * g.mean(1).var() / g.var(1, ddof=1).mean(),
                lambda g: g.shape[1] * g.mean(1).var(ddof=1) / g.var(1).mean(),
            ],
            "n is the size of a group, groups.shape[1].": [
                lambda g: _f_ratio(g) * len(g) / g.shape[1], lambda g: _f_ratio(g) * len(g),
            ],
            "Use variances, not standard deviations.":
                lambda g: g.shape[1] * g.mean(1).std(ddof=1) / g.std(1, ddof=1).mean(),
            "The denominator is the variance within each group, not that of all scores.":
                lambda g: g.shape[1] * g.mean(1).var(ddof=1) / g.var(ddof=1),
        },
    ),
    "copied runs": prediction("a", {
        "a": "Each copy counts as new evidence, so copying can make any difference significant.",
        "b": "A valid test would not change. But this one counts scores, and there are now more.",
        "c": "The variances hardly change, while n grows. So F grows too.",
    }),
    "paired t": function(
        _paired_t,
        lambda rng: (rng.normal(size=9) + 1, rng.normal(size=9)),
        {
            "That test is unpaired. Subtract image by image first.":
                lambda a, b: stats.ttest_ind(a, b).statistic,
            "That is Cohen's d. The t statistic is √m times as large.":
                lambda a, b: _paired_t(a, b) / len(a) ** 0.5,
            "Use ddof=1 in the standard deviation.":
                lambda a, b: (a - b).mean() / (a - b).std() * len(a) ** 0.5,
            "Subtract b from a, so that a better a gives t > 0.": lambda a, b: _paired_t(b, a),
            "Divide the standard deviation by √m, in brackets.":
                lambda a, b: _paired_t(a, b) / len(a),
            "Divide by the root of m, not by m.": lambda a, b: _paired_t(a, b) * len(a) ** 0.5,
            "Use the standard deviation, not the variance.":
                lambda a, b: _paired_t(a, b) / (a - b).std(ddof=1),
            "That is the p-value. Return t itself.": lambda a, b: stats.ttest_rel(a, b).pvalue,
        },
    ),
    "sound test": Exercise(_valid_test),
}
# fmt: on
