"""Is ``auto`` ever worse than the best hand-set ``pam``?  python -m benchmarks.sweep mri|pet

Each condition takes the next validation image. There, ``pam`` may look at the truth: its level
and weights are moved from the defaults for as long as that raises its PSNR.
"""

import sys
from collections.abc import Iterator
from itertools import cycle, product
from pathlib import Path

import numpy as np
import pandas as pd
from skimage.transform import resize

import recon_kit as rk
from benchmarks.provenance import record
from recon_kit.arrays import Array
from recon_kit.data import validation
from recon_kit.data.synthetic import random_field
from recon_kit.methods.rules import default_settings
from recon_kit.physics.scan import stack
from recon_kit.study.benchmark import Case

SIDE = 128  # a quarter of the time, for about 150 runs of pam
MASKS = {
    "radial": rk.radial_mask,
    "variable density": rk.variable_density_mask,
    "Cartesian": rk.cartesian_mask,
}


def _shrunk(image: Array) -> Array:
    return resize(image, (SIDE, SIDE), anti_aliasing=True).astype(np.float32)


def mri_conditions() -> Iterator[Case]:
    images = cycle(_shrunk(image) for image in validation.mri_images()[:5])
    conditions = [(2, 0), (2, 0.1), (5, 0), (5, 0.02), (10, 0), (10, 0.1)]
    for name, (acceleration, noise) in product(MASKS, conditions):
        image, mask = next(images), MASKS[name]((SIDE, SIDE), acceleration=acceleration)
        yield Case(
            f"{name}, {acceleration}×, noise {noise:.0%}",
            image,
            rk.simulate_mri(image, mask, noise),
        )
    phase = np.exp(1j * random_field(np.random.default_rng(0), 15, SIDE))
    for name, noise in zip(MASKS, (0, 0.05, 0.01), strict=True):
        image, mask = next(images) * phase, MASKS[name]((SIDE, SIDE), acceleration=4)
        yield Case(
            f"{name}, 4×, noise {noise:.0%}, phase", image, rk.simulate_mri(image, mask, noise)
        )


def pet_conditions() -> Iterator[Case]:
    images = dict(zip(("T1", "PET"), map(_shrunk, validation.pet_images()[3:]), strict=True))
    for exponent, (name, image) in product(range(4, 9), images.items()):
        yield Case(
            f"{name} image, 1e{exponent} counts", image, rk.simulate_pet(image, counts=10**exponent)
        )


def hand_set(case: Case) -> tuple[float, float]:
    """The PSNR of ``pam`` with its defaults, and with the best settings found."""
    batch = stack([case.scan])
    default = default_settings(batch.rescaled(batch.peak()), "pam")

    def score(level: float, weight: float) -> float:
        options = {"xi": weight * float(default.xi), "mu": weight * float(default.mu)}
        options["level"] = level * float(default.level)
        return rk.psnr(rk.reconstruct(case.scan, "pam", **options).image, case.truth)

    at = np.ones(2)
    first = best = score(*at)
    # The weights hardly matter when the data are exact.
    for axis in np.eye(2)[: 1 if float(default.xi) + float(default.mu) < 0.02 else 2]:
        for step in (1.6**axis, 1.6**-axis):
            before = best
            while (quality := score(*(at * step))) > best + 0.02:
                at, best = at * step, quality
            if best > before:
                break
    return first, best


def main(kind: str) -> None:
    rows = []
    for case in {"mri": mri_conditions, "pet": pet_conditions}[kind]():
        image = rk.reconstruct(case.scan).image
        default, best = hand_set(case)
        auto = rk.psnr(image, case.truth)
        row = {"condition": case.name, "pam": default, "best pam": best, "auto": auto}
        row["auto - best pam"] = auto - best
        if "noise 0%" not in case.name:
            row["misfit over the truth's"] = case.scan.cost(image) / case.scan.cost(case.truth)
        print(row, flush=True)
        rows.append(row)
    record(pd.DataFrame(rows).round(2), Path("results", f"sweep-{kind}.csv"))


if __name__ == "__main__":
    main(sys.argv[1])
