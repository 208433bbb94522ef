"""Tables 1 and 2 of Wu et al. as benchmarks for ``study.tune`` and ``study.compare``."""

from functools import partial

import pandas as pd

from recon_kit.data import validation
from recon_kit.data.simulation import simulate_mri, simulate_pet
from recon_kit.papers.wu2024 import experiments
from recon_kit.physics.mri.masks import radial_mask
from recon_kit.study.benchmark import Benchmark, Groups
from recon_kit.study.case import Case, is_quick
from recon_kit.study.tables import recorded_table

QUICK_SIDE = 64
STAND_INS = {"validation": ("brain-t1",), "test": ("head", "brain-t2", "brain-pet")}
SHARED = {"TV": "tv", "DDTF": "ddtf", "proposed": "pam"}
NOTE = (
    "“proposed” is the paper's hybrid. The networks are recon-kit's compact ones. Rows marked"
    " “authors' solver” are not tuned unless they say so. The others use recon-kit's tuned solver."
)


def _cases(kind: str, profile: str, split: str) -> Groups:
    if is_quick(profile):
        cases = [experiments.built_in_case(kind, name, QUICK_SIDE) for name in STAND_INS[split]]
        return {"built-in images (stand-ins)": cases}
    if split == "test":
        return experiments.mri_sets(profile) if kind == "MRI" else experiments.pet_sets(profile)
    if kind == "PET":
        images = validation.pet_images()
        scans = [simulate_pet(image, seed=n) for n, image in enumerate(images)]
    else:
        images, mask = validation.mri_images(), radial_mask((256, 256), acceleration=5)
        scans = [simulate_mri(x, mask, experiments.MRI_NOISE, n) for n, x in enumerate(images)]
    pairs = enumerate(zip(images, scans, strict=True), start=1)
    return {split: [Case(f"{split} {n}", *pair) for n, pair in pairs]}


def _recorded(table: str) -> pd.DataFrame:
    """The rows of single images. The paper's EM uses the true image to stop."""
    rows = recorded_table(table).dropna(subset="settings")
    return rows.replace({"method": {"EM": "EM (oracle stop)"}})


def _published() -> pd.DataFrame:
    table = experiments.published_table2().replace({"method": {"EM": "EM (oracle stop)"}})
    return table.assign(group=table["image"].str.removeprefix("mean "), published=table["psnr"])


MRI = Benchmark(
    cases=partial(_cases, "MRI"),
    baselines={"zero filling": "zero-filled", **SHARED, "auto": "auto"},
    reference="proposed",
    recorded=partial(_recorded, "wu2024-table1"),
    note=NOTE,
)
PET = Benchmark(
    cases=partial(_cases, "PET"),
    baselines={"EM (24 iterations)": "em", **SHARED, "auto": "auto"},
    reference="proposed",
    recorded=partial(_recorded, "wu2024-table2"),
    published=_published,
    note=f"{NOTE} The published 33.12 dB is inferred from the paper's text.",
)
