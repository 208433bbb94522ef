"""The cases and methods of Liu, Kuang and Zhang 2018, and their Table 2 as a benchmark."""

from itertools import product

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
METHODS = {  # by their labels in Table 2; then the two controls
    "ZF": "zero-filled",
    "TV": "tv",
    "ADMM-Net": "admm-net",
    "SCAE": "scae",
    "SNLAE": "snlae",
    "GAN": "gan",
    "SCAE, no splitting": "scae-unsplit",
    "identity": "split-identity",
}


def liu_mask(shape: tuple[int, int], pattern: str, acceleration: int, seed: int = 0) -> Array:
    if pattern == "radial":
        return radial_mask(shape, acceleration=acceleration)
    draw = {"random-2d": variable_density_mask, "random-1d": cartesian_mask}[pattern]
    return draw(shape, acceleration, seed=seed)


def cases(profile: str, split: str) -> dict[Condition, list[Case]]:
    """The "test" or "validation" cases of all 18 conditions. The quick profile has one image."""
    if is_quick(profile):
        name = "head" if split == "test" else "brain-t1"
        images = [resized(example_image(name)[32:160, 64:192], QUICK_SHAPE)]
    else:
        found = public_images("uih-t1" if split == "test" else "philips-t1", split)
        images = [resized(x, LIU_SHAPE) for x in (found if split == "test" else found[4::20])]
    sets = {}
    for pattern, noise, acceleration in product(PATTERNS, NOISES, ACCELERATIONS):
        mask = liu_mask(images[0].shape, pattern, acceleration)
        sets[pattern, noise, f"1/{acceleration}"] = [
            Case(f"{pattern} {noise} {acceleration} {n}", x, simulate_mri(x, mask, noise, n))
            for n, x in enumerate(images, start=1)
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
    baselines={label: METHODS[label] for label in ("ZF", "TV", "ADMM-Net", "SCAE")},
    reference="SCAE",
    recorded=_recorded,
    published=_published,
    subject=lambda name: name.rpartition(" ")[2],
    subjects="the slices of one person",
    recorded_note="Each score is the mean over three sampling rates. The published scores are"
    " of other images, so compare only rankings and differences.",
)
