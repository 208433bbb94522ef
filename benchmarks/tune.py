"""Search for a method's ``RULES`` on validation data: python -m benchmarks.tune mri pam

Every method gets the same cases and the same search. It runs on 128² crops, for speed.
"""

import argparse
from dataclasses import replace

import numpy as np

import recon_kit as rk
from benchmarks import validation
from recon_kit.data.public import resized
from recon_kit.methods import pam_settings, variation
from recon_kit.papers.wu2024.rician import rician_scan
from recon_kit.study.case import Case

Rule = pam_settings.PamRule | variation.TvRule
SIDE = 128
# Each group of fields is searched on the scans that it matters for, if the method has them.
SEARCHES = {
    "mri": [(0.0, ["threshold", "momentum", "floor", "first_level", "share"]),
            (0.04, ["level", "coupling", "gain", "noise_threshold"]),
            ("few", ["sparse_gain"]),
            ("many", ["dense_gain"])],
    "pet": [(1000.0, ["coupling", "level", "gain", "threshold", "momentum", "first_level",
                      "share"]),
            (10.0, ["power"])],
    "rician": [(0.08, ["coupling", "level", "gain", "threshold", "momentum", "share"])],
}  # fmt: skip


def extreme_cases(samples: str) -> list[Case]:
    """Whole images, from very "few" exact samples or from "many" noisy ones."""
    shape = (SIDE, SIDE)
    images = [resized(image, shape) for image in validation.mri_images()]
    if samples == "few":
        few = rk.radial_mask(shape, acceleration=12)
        return [Case("", x, rk.simulate_mri(x, few)) for x in images[:2]]
    scans = [(np.ones(shape, bool), 0.04), (rk.variable_density_mask(shape, 2), 0.08)]
    return [Case("", x, rk.simulate_mri(x, mask, noise)) for mask, noise in scans for x in images]


def cases(kind: str, noise_or_scale: float) -> list[Case]:
    shape = (SIDE, SIDE)
    radial = rk.radial_mask(shape, acceleration=5)
    if kind == "pet":
        crops = [validation.in_view(x[48:176, 48:176]) for x in validation.pet_images()[:4]]
        # Half the side, at half the scale, leaves the same noise in each pixel.
        return [Case("", x, rk.simulate_pet(x, noise_or_scale * SIDE / 256)) for x in crops]
    if kind == "rician":  # the left half has air in it, where this noise differs most
        crops = [x[64:192, :SIDE] for x in validation.mri_images()[:4]]
        pairs = zip(crops, [None, None, radial, None], strict=True)
        return [Case("", x, rician_scan(x, noise_or_scale, mask)) for x, mask in pairs]
    masks = [radial, rk.variable_density_mask(shape, 6), radial, rk.cartesian_mask(shape, 3)]
    crops = [validation.middle(image, SIDE) for image in validation.mri_images()]
    pairs = zip((x / x.max() for x in crops), masks, strict=False)
    return [Case("", x, rk.simulate_mri(x, mask, noise_or_scale)) for x, mask in pairs]


def rules(method: str) -> dict:
    return variation.RULES if method in ("tv", "l1-l2") else pam_settings.RULES


def score(kind: str, method: str, rule: Rule, trials: list[Case]) -> float:
    rules(method)[kind, method] = rule
    results = rk.reconstruct([case.scan for case in trials], method)
    return float(np.mean([rk.psnr(r.image, c.truth) for r, c in zip(results, trials, strict=True)]))


def moved(rule: Rule, field: str, direction: int, factor: float) -> Rule:
    value, step = getattr(rule, field), factor**direction
    if field in ("share", "momentum"):  # between 0 and 1, so scale the odds
        odds = value / (1 - value) * step**1.5
        return replace(rule, **{field: round(odds / (1 + odds), 2)})
    value *= step**0.4 if field == "power" else step
    least = 1 if field.endswith("_gain") else 0
    return replace(rule, **{field: float(f"{max(value, least):.3g}")})


def tune(kind: str, method: str, factor: float) -> Rule:
    """One pass of coordinate search from the present rule, in steps of ``factor``."""
    rule = rules(method)[kind, method]
    # With one prior there is nothing to share, and the level already sets the threshold.
    single = isinstance(rule, pam_settings.PamRule) and method != "pam"
    unused = ["share", "threshold"] if single else []
    for condition, fields in SEARCHES[kind]:
        trials = extreme_cases(condition) if isinstance(condition, str) else cases(kind, condition)
        best = score(kind, method, rule, trials)
        for field in fields:
            if field in unused or not getattr(rule, field, 0):
                continue
            for direction in (1, -1):
                before = best
                while True:
                    candidate = moved(rule, field, direction, factor)
                    quality = score(kind, method, candidate, trials)
                    if quality < best + 0.01:
                        break
                    rule, best = candidate, quality
                if best > before:
                    break
            print(f"{field} = {getattr(rule, field)}: {best:.2f} dB", flush=True)
    return rule


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=list(SEARCHES))
    parser.add_argument(
        "method", choices=sorted({name for _, name in pam_settings.RULES | variation.RULES})
    )
    parser.add_argument("--factor", type=float, default=1.5)
    print(tune(**vars(parser.parse_args())))
