"""The cases, methods and scores of Ding et al. 2020, and their Table 6 as a benchmark."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recon_kit.arrays import Array
from recon_kit.data.builtin import example_image
from recon_kit.data.public import images_by_person, public_images, resized
from recon_kit.data.simulation import simulate_mri
from recon_kit.methods.result import Result
from recon_kit.metrics import nmse, ssim
from recon_kit.physics.mri.masks import cartesian_mask
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.study.benchmark import Benchmark, Case, is_quick
from recon_kit.study.tables import published_table, recorded_table, score_table

DING_SHAPE, QUICK_SHAPE = (320, 320), (80, 80)
METHODS: dict[str, dict[str, Any]] = {  # by their rows in Table 6
    "back-projection": {"method": "zero-filled"},
    "M1 ADMM": {"method": "admm"},
    "M2 U-Net": {"method": "unet"},
    "M3 PnP DnCNN": {"method": "pnp-admm", "denoiser": "dncnn"},
    "M4 PnP IRCNN": {"method": "pnp-admm", "denoiser": "ircnn"},
    "M4 PnP BM3D": {"method": "pnp-admm", "denoiser": "bm3d"},
}
FINISHED = "M4 PnP IRCNN + DnCNN3"
UNSTRETCHED = "M2 U-Net, not stretched"


def ding_scan(image: Array, mask: Array | None = None, seed: int = 0) -> MRIScan:
    """By default 25% of the columns, with a central 8%. The noise scales with the image's RMS."""
    mask = cartesian_mask(image.shape, 4) if mask is None else mask
    return simulate_mri(image, mask, 10**-1.5 * float(np.sqrt(np.mean(image**2))), seed)


def cases(profile: str, split: str) -> list[Case]:
    """The "test" or "validation" cases, each named by its person and a number.

    As in the paper there are 20 for the test. The quick profile has small built-in stand-ins.
    """
    if is_quick(profile):
        names = ("head", "brain-t2", "phantom") if split == "test" else ("brain-t1",)
        people = {name: [example_image(name)] for name in names}
    elif split == "test":
        people = {"FLAIR": _evenly_spaced(public_images("flair-320", split), 8)}
        patients = images_by_person("ms-brain", split)
        people |= {f"MS-{name}": _evenly_spaced(slices, 6) for name, slices in patients.items()}
    else:
        people = {"Philips": public_images("philips-t1", split)[5::20]}
        people["Harvard"] = public_images("harvard-t1", split)[2::8]
    shape = QUICK_SHAPE if is_quick(profile) else DING_SHAPE
    images = [(person, resized(x, shape)) for person, slices in people.items() for x in slices]
    return [Case(f"{who} {n}", x, ding_scan(x, seed=n)) for n, (who, x) in enumerate(images, 1)]


def _evenly_spaced(slices: list[Array], count: int) -> list[Array]:
    return [slices[(2 * n + 1) * len(slices) // (2 * count)] for n in range(count)]


def snr(image: Array, truth: Array) -> float:
    """The truth's energy divided by the error's, in decibels."""
    return -10 * math.log10(nmse(image, truth))


def image_scores(results: Mapping[tuple[str, str], Result], cases: list[Case]) -> pd.DataFrame:
    """A row for each case and method."""
    table = score_table(results, cases, _snr_and_ssim)
    table.insert(0, "person", table["image"].map(_person))
    return table


def _snr_and_ssim(image: Array, case: Case) -> dict[str, float]:
    return {"snr": snr(image, case.truth), "ssim": ssim(image, case.truth)}


def _person(name: str) -> str:
    return name.rpartition(" ")[0] or name


def summary(results: Mapping[tuple[str, str], Result], cases: list[Case]) -> pd.DataFrame:
    """Each method's mean and standard deviation over the cases, in the columns of Table 6."""
    rows = image_scores(results, cases).drop(columns=["person", "image"])
    table = rows.groupby("method", sort=False).agg(["mean", "std"])
    table.columns = [f"{name}_sd" if kind == "std" else name for name, kind in table.columns]
    return table.reset_index()


GROUP = "brain slices (stand-ins for fastMRI)"

BENCHMARK = Benchmark(
    cases=lambda profile, split: {GROUP: cases(profile, split)},
    score=_snr_and_ssim,
    baselines={
        "back-projection, not stretched": "zero-filled",
        UNSTRETCHED: "unet",
        **{label: METHODS[label] for label in ("M1 ADMM", "M3 PnP DnCNN", "M4 PnP IRCNN")},
    },
    reference="M4 PnP IRCNN",
    recorded=lambda: recorded_table("ding2020-images"),
    published=lambda: published_table("ding2020-table6").assign(
        group=GROUP, published=lambda table: table["snr"]
    ),
    subject=_person,
    subjects="people",
    note="SNR is the truth's energy over the error's. It and SSIM are of the real part, clipped to"
    " [0, 1].",
    recorded_note="The published scores are of other images, so compare only rankings and"
    " differences.",
)
