"""Search for a joint method's four factors: python -m benchmarks.tune_joint jsddtf

Every method gets the same two validation pairs, cut to 128², and the same coordinate search.
A real PET image is far smoother than a simulated one, so each kind then gets its own ``smoothing``.
"""

import sys
from dataclasses import fields, replace
from functools import cache

import numpy as np

import recon_kit as rk
from benchmarks.validation import in_view
from recon_kit.papers import choi2018
from recon_kit.papers.choi2018.models import RULES, Factors
from recon_kit.study.case import Case

FACTORS = (1.6, 1.25)


def cases() -> list[Case]:
    """Each crop has the edge of the head in it, and so some air."""
    simulated = choi2018.simulated_images(choi2018.VALIDATION_SLICE)
    pairs = {"radial": (simulated["PET"], simulated["T2"])}
    pairs["random"] = choi2018.real_pairs("validation")[6]
    return [
        choi2018.joint_case("", *(in_view(image[20:148, 30:158]) for image in pair), sampling)
        for sampling, pair in pairs.items()
    ]


def scores(method: str, rule: Factors, trials: list[Case]) -> np.ndarray:
    """PSNR by case and modality."""
    RULES[method] = rule
    found = [
        (rk.reconstruct_joint(*case.scan, method), np.hsplit(case.truth, 2)) for case in trials
    ]
    return np.array([[rk.psnr(r.image, x) for r, x in zip(*each, strict=True)] for each in found])


def tune(method: str) -> Factors:
    rule, trials = RULES[method], cases()
    best = scores(method, rule, trials)
    for factor in FACTORS:
        for name in (field.name for field in fields(Factors)):
            for step in (factor, 1 / factor):
                before = rule
                while True:
                    candidate = replace(rule, **{name: float(f"{getattr(rule, name) * step:.3g}")})
                    quality = scores(method, candidate, trials)
                    if quality.mean() < best.mean() + 0.005:
                        break
                    rule, best = candidate, quality
                if rule != before:
                    break
        print(method, rule, best.round(2).tolist(), flush=True)
    return rule


def best_smoothing(method: str, case: Case) -> float:
    @cache
    def quality(power: int) -> float:
        results = rk.reconstruct_joint(*case.scan, method, smoothing=1.4**power)
        pairs = zip(results, np.hsplit(case.truth, 2), strict=True)
        return sum(rk.psnr(result.image, truth) for result, truth in pairs)

    power = 0
    for step in (-1, 1):
        while quality(power + step) > quality(power) + 0.01:
            power += step
    return round(1.4**power, 2)


if __name__ == "__main__":
    for method in sys.argv[1:] or list(RULES):
        tune(method)
        print("smoothing, simulated and real:", [best_smoothing(method, case) for case in cases()])
