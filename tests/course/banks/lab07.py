"""Answers that a student might give in lab 07."""

import numpy as np
from scipy import stats


def sign_flips(d):
    signs = np.random.default_rng(0).choice([-1, 1], (1000, len(d)))
    return np.mean(np.abs(signs @ d) >= abs(d.sum()))


# fmt: off
WRONG = [
    ("f ratio", lambda g: len(g) * g.mean(1).var(ddof=1) / g.var(1, ddof=1).mean(), "size of a group"),
    ("paired t", lambda a, b: stats.ttest_ind(a, b).statistic, "unpaired"),
    ("sound test", lambda *_: 0.0, "two equal methods"),
    ("sound test", lambda a, b: stats.ttest_ind(a.mean(1), b.mean(1)).pvalue, "image by image"),
    ("f ratio", lambda g: len(g) * g.mean(1).var(ddof=1) / g.var(1, ddof=1).mean(), "size of a group"),  # n is the number of groups
    ("f ratio", lambda g: g.shape[1] * g.mean(1).var() / g.var(1, ddof=1).mean(), "lacks ddof"),  # one ddof missing
    ("paired t", lambda a, b: (a - b).mean() / (a - b).std(ddof=1) / np.sqrt(len(a)), "in brackets"),  # no brackets
    ("paired t", lambda a, b: (a - b).mean() / ((a - b).var(ddof=1) / np.sqrt(len(a))), "not the variance"),  # variance for sd
    ("sound test", lambda a, b: sign_flips((a - b).ravel()), "five pieces"),  # flips runs, not images
]
RIGHT = [
    ("sound test", lambda a, b: stats.wilcoxon((a - b).mean(1)).pvalue),
    ("f ratio", lambda g: stats.f_oneway(*g).statistic),
    ("paired t", lambda a, b: np.mean(a - b) / stats.sem(a - b)),
    ("sound test", lambda a, b: sign_flips((a - b).mean(axis=1))),
]
# fmt: on
