"""The benchmark of measured, fully sampled coils, from which columns are left out."""

import numpy as np
import pandas as pd

from recon_kit.data.builtin import example_image
from recon_kit.data.public import resized
from recon_kit.data.simulation import simulate_mri
from recon_kit.data.validation import measured_coils
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.study.benchmark import Benchmark, Case, Groups, is_quick
from recon_kit.study.coil_scoring import SAMPLINGS, body_scores, columns, root_sum_of_squares
from recon_kit.study.tables import recorded_table

SCANS: dict[str, dict[str, tuple[str, ...]]] = {
    "validation": {"brain": ("R4", "random"), "folded": ("R3",)},
    "test": {"head": SAMPLINGS},
}


def _cases(profile: str, split: str) -> Groups:
    if is_quick(profile):
        name = "head" if split == "test" else "brain-t1"
        image = resized(example_image(name), (80, 80)).astype(np.complex64)
        full = simulate_mri(image, np.ones(image.shape), 0.01, coils=6).data
        scans = [(f"{name} {each} (stand-in)", full, each) for each in SAMPLINGS[2:]]
    else:
        scans = [
            (f"{name} {each}", measured_coils(name), each)
            for name, samplings in SCANS[split].items()
            for each in samplings
        ]
    return {
        name: [Case(name, root_sum_of_squares(k), MRIScan(k, columns(k.shape[-1], sampling)))]
        for name, k, sampling in scans
    }


def _recorded() -> pd.DataFrame:
    """The rows of ``auto`` and of the other programs."""
    rows = recorded_table("benchmark").query("task == 'measured'")
    is_ours = rows["method"].str.startswith("recon-kit ")
    rows = rows[~is_ours | (rows["method"] == "recon-kit auto")]
    return rows.assign(image=rows["effort"], method=rows["method"].str.removeprefix("recon-kit "))


BENCHMARK = Benchmark(
    cases=_cases,
    score=lambda image, case: {"psnr": body_scores(image, case.truth)["psnr"]},
    baselines={"tv": "tv", "auto": "auto"},
    reference="auto",
    recorded=_recorded,
    note="PSNR is taken inside the body, against the fully sampled image of one person. The other"
    " programs have their best weight for each scan.",
)
