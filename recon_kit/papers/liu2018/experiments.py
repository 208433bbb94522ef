"""The cases and methods of Liu, Kuang and Zhang 2018, and their Table 2 as a benchmark."""

from itertools import product
from typing import Any

import pandas as pd

from recon_kit.arrays import Array
from recon_kit.data.builtin import example_image
from recon_kit.data.public import public_images, resized
from recon_kit.data.simulation import simulate_mri
from recon_kit.physics.mri.masks import cartesian_mask, radial_mask, variable_density_mask
from recon_kit.study.benchmark import Benchmark, Case, Groups, is_quick
from recon_kit.study.tables import published_table, recorded_table

Condition = tuple[str, float, str]  # pattern, noise, rate

LIU_SHAPE, QUICK_SHAPE = (192, 160), (80, 80)
PATTERNS, ACCELERATIONS, NOISES = ("radial", "random-2d", "random-1d"), (5, 4, 3), (0, 0.1)
METHODS = {  # the six kinds of method in Table 2; then the two controls
    "ZF": "zero-filled",
    "TV": "tv",
    "ADMM-Net": "admm-net",
    "SCAE": "scae",
    "SNLAE": "snlae",
    "GAN": "gan",
    "SCAE, no splitting": "scae-unsplit",
    "identity": "split-identity",
}
TOLD_THE_NOISE, BY_EQ13 = "ADMM-Net, told the noise", "SCAE, trained by Eq. 13"
# The settings of our Table 2. The paper's labels go to the networks that are nearest to its own.
ROWS: dict[str, dict[str, Any]] = {label: {"method": name} for label, name in METHODS.items()} | {
    "ADMM-Net": {"method": "admm-net", "weights": "admm-net-blind"},
    "SCAE": {"method": "scae", "weights": "scae-eq10", "rho": 4.0},
    TOLD_THE_NOISE: {"method": "admm-net"},
    BY_EQ13: {"method": "scae"},
}


def liu_mask(shape: tuple[int, int], pattern: str, acceleration: int, seed: int = 0) -> Array:
    if pattern == "radial":
        return radial_mask(shape, acceleration=acceleration)
    draw = {"random-2d": variable_density_mask, "random-1d": cartesian_mask}[pattern]
    return draw(shape, acceleration, seed=seed)


def cases(profile: str, split: str) -> dict[Condition, list[Case]]:
    """The "test" or "validation" cases of all 18 conditions. The quick profile has one image.

    The test has every second one of 21 slices. A case's name ends in its slice's number.
    """
    if is_quick(profile):
        name = "head" if split == "test" else "brain-t1"
        slices = [(1, example_image(name)[32:160, 64:192])]
    elif split == "test":
        slices = list(enumerate(public_images("uih-t1", split), start=1))[1::2]
    else:
        slices = list(enumerate(public_images("philips-t1", split)[4::20], start=1))
    shape = QUICK_SHAPE if is_quick(profile) else LIU_SHAPE
    images = {n: resized(x, shape) for n, x in slices}
    sets = {}
    for pattern, noise, acceleration in product(PATTERNS, NOISES, ACCELERATIONS):
        mask = liu_mask(shape, pattern, acceleration)
        sets[pattern, noise, f"1/{acceleration}"] = [
            Case(f"{pattern} {noise} {acceleration} {n}", x, simulate_mri(x, mask, noise, n))
            for n, x in images.items()
        ]
    return sets


def _group(pattern: str, noise: float) -> str:
    return f"{pattern}, noise {noise:g}"


def _benchmark_cases(profile: str, split: str) -> Groups:
    """A group for each pattern and noise level. Stand-ins and validation cases have one rate."""
    groups: Groups = {}
    for (pattern, noise, rate), found in cases(profile, split).items():
        if rate == "1/4" or (split == "test" and not is_quick(profile)):
            groups.setdefault(_group(pattern, noise), []).extend(found)
    return groups


def _recorded() -> pd.DataFrame:
    table = recorded_table("liu2018-images")
    names = [f"{r.pattern} {r.noise:g} {r.rate[2:]} {r.image}" for r in table.itertuples()]
    return table.assign(image=names)


def _published() -> pd.DataFrame:
    table = published_table("liu2018-table2")
    table["group"] = list(map(_group, table["pattern"], table["noise"]))
    return table.groupby(["group", "method"], as_index=False).agg(published=("psnr", "mean"))


BENCHMARK = Benchmark(
    cases=_benchmark_cases,
    baselines={
        label: ROWS[label] for label in ("ZF", "TV", "ADMM-Net", "SCAE", TOLD_THE_NOISE, BY_EQ13)
    },
    reference="SCAE",
    recorded=_recorded,
    published=_published,
    subject=lambda name: name.rpartition(" ")[2],
    subjects="the slices of one person",
    recorded_note="Each score is the mean over three sampling rates. The published scores are"
    " of other images, so compare only rankings and differences.",
)
