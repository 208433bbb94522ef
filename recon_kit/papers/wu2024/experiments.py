"""The cases of Wu et al. 2024, their published table, and Tables 1 and 2 as benchmarks."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.io import loadmat
from torch import Tensor

from data_fetch import fetch
from recon_kit.arrays import Array
from recon_kit.data import validation
from recon_kit.data.builtin import EXAMPLES, example_image
from recon_kit.data.public import public_images, resized
from recon_kit.data.simulation import simulate_mri, simulate_pet
from recon_kit.physics.mri.centring import centre_kspace
from recon_kit.physics.mri.masks import radial_mask
from recon_kit.physics.mri.rician import RicianScan
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.pet.scan import PETScan
from recon_kit.study.benchmark import Benchmark, Groups
from recon_kit.study.case import Case, is_quick
from recon_kit.study.tables import published_table, recorded_table

MRI_NOISE = 0.05 / 256  # the paper's 0.05, which goes with an unnormalised FFT
QUICK_SIDE = 96
# Where each method's released script differs from the defaults of ``wu2024``. A seed means a
# random start. No script runs the frame alone, so its weights come from validation scans.
SCRIPTS: dict[tuple[str, str], dict[str, Any]] = {
    ("MRI", "DDTF"): {"mu": 0.15, "lam": 1.1e-3},
    ("MRI", "IRCNN"): {"seed": 1},
    ("MRI", "MWCNN"): {"seed": 1, "tolerance": 5e-4},
    ("MRI", "proposed"): {"seed": 1},
    ("PET", "DDTF"): {"mu": 1.0, "lam": 5e-4},
    ("PET", "IRCNN"): {"seed": 1, "iterations": 500},
    ("PET", "MWCNN"): {"tolerance": 1e-4, "iterations": 500},
    ("PET", "proposed"): {},
}

BENCHMARK_QUICK_SIDE = 64
STAND_INS = {"validation": ("brain-t1",), "test": ("head", "brain-t2", "brain-pet")}
SHARED = {"TV": "tv", "DDTF": "ddtf", "proposed": "pam"}
NOTE = (
    "“proposed” is the paper's hybrid. The networks are recon-kit's compact ones. Rows marked"
    " “authors' solver” are not tuned unless they say so. The others use recon-kit's tuned solver."
)


def as_released(label: str) -> str:
    return f"{label} (authors' solver)"


def released_methods(
    kind: str, *, mwcnn: str = "", ircnn: str = "", **options: Any
) -> dict[str, dict[str, Any]]:
    """The four rows that the authors' solver makes, for "MRI" or "PET", by the paper's labels.

    ``mwcnn`` and ``ircnn`` are the paths of the authors' weights, to use in place of ours.
    """
    if bool(mwcnn) != bool(ircnn):
        raise ValueError("Give the paths of both mwcnn and ircnn, since the tables compare them.")
    network = {"denoiser": mwcnn} if mwcnn else {}
    rows: dict[str, dict[str, Any]] = {
        "DDTF": {"xi": 0},
        "IRCNN": {"mu": 0, "denoiser": ircnn or "ircnn"},
        "MWCNN": {"mu": 0, **network},
        "proposed": network,
    }
    shared = {"method": "wu2024", "peak": 1}
    return {name: shared | row | SCRIPTS[kind, name] | options for name, row in rows.items()}


def mri_sets(profile: str, side: int = QUICK_SIDE) -> dict[str, list[Case]]:
    """The paper's two MRI sets by name; in the quick profile, one small built-in image for each."""
    if is_quick(profile):
        return {
            f"{name} (stand-in)": [built_in_case("MRI", name, side)]
            for name in ("head", "brain-t2")
        }
    released = mri_cases()
    mask = released[0].scan.mask  # type: ignore[attr-defined]
    slices = [resized(image, mask.shape) for image in public_images("uih-t1", "test")[3:18]]
    stand_ins = [
        Case(f"M{n} (stand-in)", image, simulate_mri(image, mask, MRI_NOISE, seed=n))
        for n, image in enumerate(slices, start=16)
    ]
    return {"M01-M15": released, "M16-M30 (stand-in)": stand_ins}


def pet_sets(profile: str, side: int = QUICK_SIDE) -> dict[str, list[Case]]:
    """The same for PET. The first set is MR slices used as activity."""
    if is_quick(profile):
        return {
            f"{name} (stand-in)": [built_in_case("PET", name, side)]
            for name in ("head", "brain-pet")
        }
    cases = pet_cases()
    return {"P01-P15": cases[:15], "P16-P30": cases[15:]}


def first_set(kind: str, profile: str) -> list[Case]:
    """The 15 cases of the paper's ANOVA; in the quick profile, every built-in image, tiny."""
    if is_quick(profile):
        return [built_in_case(kind, name, 48) for name in EXAMPLES]
    return mri_cases() if kind == "MRI" else pet_cases()[:15]


def pick(sets: dict[str, list[Case]], name: str) -> Case:
    """The case that the paper calls ``name``, such as "M12", or its stand-in."""
    group, position = divmod(int(name[1:]) - 1, 15)
    cases = list(sets.values())[group]
    return cases[position % len(cases)]


def mri_cases() -> list[Case]:
    """M01–M15, with the authors' k-space and mask. Test data: never tune on it."""
    files = {file.stem: file for file in fetch("wu-mri-kspace")}
    mask = np.fft.fftshift(loadmat(files["picks"])["picks"])
    return [
        Case(f"M{n:02}", truth, MRIScan(centre_kspace(loadmat(files[f"{n:02}"])["B"]), mask, True))
        for n, truth in enumerate(public_images("wu-mri-images", "test"), start=1)
    ]


def pet_cases() -> list[Case]:
    """P01–P15 with fresh noise, and P16–P30 with the authors' sinograms. Test data too."""
    truths = public_images("wu-pet-images", "test")
    scans = [simulate_pet(truth, seed=n) for n, truth in enumerate(truths[:15], start=1)]
    for file in fetch("wu-pet-sinograms"):
        scans.append(PETScan(np.rint(1000 * loadmat(file)["f"].reshape(256, 256))))
    return [Case(f"P{n:02}", *pair) for n, pair in enumerate(zip(truths, scans, strict=True), 1)]


def built_in_case(kind: str, name: str, side: int) -> Case:
    """A scan with the paper's sampling rate, or with its noise in each pixel."""
    image = resized(example_image(name), (side, side))
    if kind == "PET":
        return Case(name, image, simulate_pet(image, 1000 * side / 256))
    return Case(
        name, image, simulate_mri(image, radial_mask(image.shape, acceleration=5), MRI_NOISE)
    )


def published_table2() -> pd.DataFrame:
    return published_table("wu2024-table2")


class TakenAsGaussian(RicianScan):
    """The control: a magnitude image under a Gaussian likelihood, which takes phase as known."""

    def phase_certainty(self, signal: Tensor) -> Tensor:
        return torch.ones_like(self.measured)

    def last_step(self) -> Callable[[Tensor], Tensor]:
        return torch.relu  # a Gaussian model has no bias to subtract


def rician_scan(image: Array, sigma: float, mask: Array | None = None, seed: int = 0) -> RicianScan:
    """Simulate a noisy MRI scan, and keep only the magnitude of its zero-filled image."""
    scan = simulate_mri(image + 0j, np.ones(image.shape) if mask is None else mask, sigma, seed)
    return RicianScan(np.abs(scan.initial()), sigma, mask)


def _benchmark_cases(kind: str, profile: str, split: str) -> Groups:
    if is_quick(profile):
        cases = [built_in_case(kind, name, BENCHMARK_QUICK_SIDE) for name in STAND_INS[split]]
        return {"built-in images (stand-ins)": cases}
    if split == "test":
        return mri_sets(profile) if kind == "MRI" else pet_sets(profile)
    if kind == "PET":
        images = validation.pet_images()
        scans = [simulate_pet(image, seed=n) for n, image in enumerate(images)]
    else:
        images, mask = validation.mri_images(), radial_mask((256, 256), acceleration=5)
        scans = [simulate_mri(x, mask, MRI_NOISE, n) for n, x in enumerate(images)]
    pairs = enumerate(zip(images, scans, strict=True), start=1)
    return {split: [Case(f"{split} {n}", *pair) for n, pair in pairs]}


def _recorded(table: str) -> pd.DataFrame:
    """The rows of single images. The paper's EM uses the true image to stop."""
    rows = recorded_table(table).dropna(subset="settings")
    return rows.replace({"method": {"EM": "EM (oracle stop)"}})


def _published() -> pd.DataFrame:
    table = published_table2().replace({"method": {"EM": "EM (oracle stop)"}})
    return table.assign(group=table["image"].str.removeprefix("mean "), published=table["psnr"])


MRI = Benchmark(
    cases=partial(_benchmark_cases, "MRI"),
    baselines={"zero filling": "zero-filled", **SHARED, "auto": "auto"},
    reference="proposed",
    recorded=partial(_recorded, "wu2024-table1"),
    recorded_note=NOTE,
)
PET = Benchmark(
    cases=partial(_benchmark_cases, "PET"),
    baselines={"EM (24 iterations)": "em", **SHARED, "auto": "auto"},
    reference="proposed",
    recorded=partial(_recorded, "wu2024-table2"),
    published=_published,
    recorded_note=f"{NOTE} The published 33.12 dB is inferred from the paper's text.",
)
