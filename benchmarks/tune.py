"""Search for ``pam_settings.RULES`` on validation data: python -m benchmarks.tune mri pam

Every method gets the same cases and the same search. It runs on 128² crops, for speed.
"""

import argparse
from dataclasses import replace

import numpy as np

import recon_kit as rk
from benchmarks import validation
from recon_kit.methods.pam_settings import RULES, Rule
from recon_kit.study.wu2024 import Case

SIDE = 128
# Each group of fields is searched on the scans that it matters for.
SEARCHES = {
    "mri": [(0.0, ["threshold", "momentum", "floor", "first_level", "share"]),
            (0.04, ["level", "coupling"])],
    "pet": [(1000.0, ["coupling", "level", "threshold", "momentum", "first_level", "share"]),
            (10.0, ["power"])],
}  # fmt: skip


def cases(kind: str, noise_or_scale: float) -> list[Case]:
    shape = (SIDE, SIDE)
    if kind == "mri":
        masks = [rk.radial_mask(shape, acceleration=5), rk.variable_density_mask(shape, 6)]
        masks += [masks[0], rk.cartesian_mask(shape, 3)]
        crops = [validation.middle(image, SIDE) for image in validation.mri_images()]
        pairs = zip(crops, masks, strict=False)
        return [
            Case("", x / x.max(), rk.simulate_mri(x / x.max(), m, noise_or_scale)) for x, m in pairs
        ]
    crops = [validation.in_view(image[48:176, 48:176]) for image in validation.pet_images()[:4]]
    # Half the side, at half the scale, leaves the same noise in each pixel.
    return [Case("", x, rk.simulate_pet(x, noise_or_scale * SIDE / 256)) for x in crops]


def score(kind: str, method: str, rule: Rule, trials: list[Case]) -> float:
    RULES[kind, method] = rule
    results = rk.reconstruct([case.scan for case in trials], method)
    return float(np.mean([rk.psnr(r.image, c.truth) for r, c in zip(results, trials, strict=True)]))


def moved(rule: Rule, field: str, direction: int, factor: float) -> Rule:
    value, step = getattr(rule, field), factor**direction
    if field in ("share", "momentum"):  # between 0 and 1, so scale the odds
        odds = value / (1 - value) * step**1.5
        return replace(rule, **{field: round(odds / (1 + odds), 2)})
    return replace(
        rule, **{field: float(f"{value * (step**0.4 if field == 'power' else step):.3g}")}
    )


def tune(kind: str, method: str, factor: float) -> Rule:
    """One pass of coordinate search from the present rule, in steps of ``factor``."""
    rule = RULES[kind, method]
    # With one prior there is nothing to share, and the level already sets the frame's threshold.
    unused = [] if method == "pam" else ["share", "threshold"]
    for condition, fields in SEARCHES[kind]:
        trials = cases(kind, condition)
        best = score(kind, method, rule, trials)
        for field in fields:
            if field in unused:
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
    parser.add_argument("method", choices=["pam", "ddtf", "mwcnn"])
    parser.add_argument("--factor", type=float, default=1.5)
    print(tune(**vars(parser.parse_args())))
