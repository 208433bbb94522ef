"""Tune PAM's rules for MRI with one coil: python -m benchmarks.tune_defaults [METHOD ...]

Every method gets the same validation cases and the same number of trials of ``study.tune``.
The search starts from the present rule, and runs on 128² images for speed. Those have more fine
detail than a whole slice has, so the last level without noise is then chosen again at 256².
"""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import recon_kit as rk
from recon_kit import study
from recon_kit.arrays import Array
from recon_kit.data import validation
from recon_kit.data.public import resized
from recon_kit.methods.registry import METHODS
from recon_kit.methods.rules.gaussian import PAM_ONE_COIL, PamRule
from recon_kit.physics.scan import stack
from recon_kit.study.benchmark import PAPERS_PSNR

SHAPE, TRIALS = (128, 128), 14
COLUMNS, RADIAL = rk.cartesian_mask(SHAPE, 4), rk.radial_mask(SHAPE, acceleration=5)
SPARSE, DENSE = rk.radial_mask(SHAPE, acceleration=12), rk.variable_density_mask(SHAPE, 2)
# Each group of fields is tuned on the scans, as (mask, noise), that it matters for.
SEARCHES = {
    ("floor", "aliasing", "momentum", "threshold"): [
        (RADIAL, 0),
        (COLUMNS, 0.005),
        (SPARSE, 0),
        (RADIAL, 0.005),
    ],
    ("level", "coupling", "noise_threshold"): [
        (RADIAL, 0.02),
        (COLUMNS, 0.04),
        (DENSE, 0.08),
        (DENSE, 0.01),
    ],
}


FULL_SHAPE, FLOOR_FACTORS = (256, 256), (0.5, 0.7, 1, 1.4)


def with_rule(method: str, rule: PamRule, scan: rk.Scan, **fields: float) -> rk.Result:
    batch = stack([scan.calibrated()])
    settings = replace(rule, **fields).settings(batch.rescaled(batch.peak())).in_use()
    options = METHODS[method].settings_with(settings)
    numbers = {name: each.item() for name, each in options.items() if hasattr(each, "item")}
    return rk.reconstruct(scan, method, **options | numbers)


def simulated_cases(
    images: Sequence[Array], conditions: Sequence[tuple[Array, float]]
) -> list[study.Case]:
    return [
        study.Case(str(n), image, rk.simulate_mri(image, mask, noise, n))
        for n, (image, (mask, noise)) in enumerate(zip(images, conditions, strict=True))
    ]


def tuned(method: str) -> PamRule:
    whole = validation.mri_images()[:4]
    images = [
        resized(x, SHAPE) if n % 3 else validation.middle(x, 128) for n, x in enumerate(whole)
    ]
    rule = PAM_ONE_COIL[method]
    for fields, conditions in SEARCHES.items():
        cases = simulated_cases(images, conditions)
        # With one prior, the level already sets the threshold.
        names = [name for name in fields if method == "pam" or "threshold" not in name]
        start = {name: float(getattr(rule, name)) for name in names}
        ranges = {
            name: (0.0, 0.7) if name == "momentum" else (value / 3.2, value * 3.2)
            for name, value in start.items()
        }
        best = study.tune(
            partial(with_rule, method, rule),
            ranges,
            on=cases,
            trials=TRIALS,
            start=start,
            metrics=PAPERS_PSNR,
        )
        print(method, best, best.trials["psnr"].round(2).tolist(), flush=True)
        rule = replace(rule, **best)
    return with_floor_at_full_size(method, rule)


def with_floor_at_full_size(method: str, rule: PamRule) -> PamRule:
    radial, columns = rk.radial_mask(FULL_SHAPE, acceleration=5), rk.cartesian_mask(FULL_SHAPE, 4)
    images = [resized(image, FULL_SHAPE) for image in validation.mri_images()[:4]]
    conditions = [(radial, 0), (radial, 0.005), (columns, 0.005), (columns, 0)]
    cases = simulated_cases(images, conditions)
    floors = [round(factor * rule.floor, 1) for factor in FLOOR_FACTORS]
    best = study.tune(
        partial(with_rule, method, rule),
        {"floor": floors},
        on=cases,
        trials=len(floors),
        metrics=PAPERS_PSNR,
    )
    print(method, best.trials.set_index("floor")["psnr"].round(2).to_dict(), flush=True)
    return replace(rule, **best)


if __name__ == "__main__":
    for name in sys.argv[1:] or [name for name, rule in PAM_ONE_COIL.items() if rule.dual]:
        print(name, tuned(name), flush=True)
