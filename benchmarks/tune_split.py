"""Search for a split method's settings: python -m benchmarks.tune_split scae

All get the same six validation scans and the same search. The three split networks train under
the one ``RULE`` by which they run, so retrain them if you change it.
"""

import sys
from dataclasses import replace
from functools import cache

import numpy as np

import recon_kit as rk
from recon_kit.papers import liu2018
from recon_kit.papers.liu2018.methods import DUALS, RULES, SplitRule
from recon_kit.study.case import Case

MOST_ITERATIONS = 6
FACTORS = {"noisy_pull": 2.5, "rho": 2, "pull": 2.5, "fall": 1.4}
ENOUGH = 0.01  # dB


@cache
def cases() -> list[Case]:
    """Every pattern at both noise levels, with the rates and the images taken in turn."""
    sets = list(liu2018.cases("paper", "validation").values())
    return [sets[3 * n + n % 3][n // 2 % 2] for n in range(6)]


@cache
def scores(method: str, rule: SplitRule) -> np.ndarray:
    """The mean PSNR after each iteration."""
    RULES[method] = replace(rule, iterations=MOST_ITERATIONS)
    curves = []
    for _, truth, scan in cases():
        images = []
        rk.reconstruct(scan, method, callback=images.append)
        curves.append([rk.psnr(image, truth) for image in images])
    return np.mean(curves, axis=0)


def tune(method: str) -> SplitRule:
    def quality(rule: SplitRule) -> float:
        # No setting moves the first iterate, and few the second, so they would stall the search.
        return scores(method, rule)[2:].max()

    rule = SplitRule()
    for name, factor in 2 * list(FACTORS.items()):
        rule = max((replace(rule, dual=dual) for dual in DUALS), key=quality)
        for step in (factor, 1 / factor):
            while True:
                moved = replace(rule, **{name: float(f"{getattr(rule, name) * step:.2g}")})
                if moved.fall >= 1 or quality(moved) < quality(rule) + ENOUGH:
                    break
                rule = moved
    curves = {dual: scores(method, replace(rule, dual=dual)).round(2) for dual in DUALS}
    rule = max((replace(rule, dual=dual) for dual in DUALS), key=quality)
    print(method, curves)
    curve = scores(method, rule)
    return replace(rule, iterations=int(np.argmax(curve > curve.max() - ENOUGH)) + 1)


if __name__ == "__main__":
    for method in sys.argv[1:] or list(RULES):
        print(method, tune(method), flush=True)
