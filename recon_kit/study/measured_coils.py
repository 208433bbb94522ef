"""The benchmark of measured, fully sampled coils, from which columns are left out."""

import numpy as np
import pandas as pd
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.data.builtin import example_image
from recon_kit.data.public import resized
from recon_kit.data.simulation import simulate_mri
from recon_kit.data.validation import measured_coils
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.study.benchmark import Benchmark, Groups
from recon_kit.study.case import Case, is_quick
from recon_kit.study.tables import recorded_table

SAMPLINGS = ("R2", "R3", "R4", "random")
SCANS = {
    "validation": {"brain": ("R4", "random"), "folded": ("R3",)},
    "test": {"head": SAMPLINGS},
}


def columns(count: int, sampling: str) -> Array:
    """Every n-th column and the central 24; or a random quarter, with 8% of all in the centre."""
    offsets = np.arange(count) - count // 2
    if sampling != "random":
        return (offsets % int(sampling[1]) == 0) | (abs(offsets + 0.5) < 12)
    central = abs(offsets + 0.25) < max(round(0.08 * count), 12) / 2
    priority = np.random.default_rng(0).random(count) + central
    return priority >= np.sort(priority)[-(count // 4)]


def root_sum_of_squares(kspace: Array) -> Array:
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (1, 2)), norm="ortho"), (1, 2))
    return np.linalg.norm(images, axis=0).astype(float)


def body_scores(image: Array, reference: Array) -> dict[str, float]:
    """PSNR of the magnitude after one scale factor: inside the body, and in the whole image."""
    found = np.abs(image).astype(float)
    blurred = ndimage.gaussian_filter(reference, 1)
    body = ndimage.binary_fill_holes(blurred > 0.12 * np.percentile(blurred, 99))
    errors = found * (found[body] @ reference[body]) / (found[body] @ found[body]) - reference
    regions = {"psnr": errors[body], "whole image": errors}
    return {k: 10 * np.log10(reference.max() ** 2 / np.mean(v**2)) for k, v in regions.items()}


def _cases(profile: str, split: str) -> Groups:
    if is_quick(profile):
        name = "head" if split == "test" else "brain-t1"
        image = resized(example_image(name), (80, 80)).astype(np.complex64)
        full = simulate_mri(image, np.ones(image.shape), 0.01, coils=6).data
        scans = [(f"{name} {each} (stand-in)", full, each) for each in ("R4", "random")]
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
    rows = recorded_table("benchmark").query("task == 'measured'")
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
