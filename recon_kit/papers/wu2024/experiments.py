"""The experiments of Wu et al. 2024: their cases, tuning, statistics and benchmarks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from scipy.io import loadmat
from statsmodels.stats.anova import AnovaRM
from statsmodels.stats.multitest import multipletests
from torch import Tensor

from data_fetch import fetch
from recon_kit.arrays import Array
from recon_kit.data import validation
from recon_kit.data.builtin import EXAMPLES, example_image
from recon_kit.data.public import public_images, resized
from recon_kit.data.simulation import simulate_mri, simulate_pet
from recon_kit.methods.result import Result
from recon_kit.physics.mri.corrections import centre_kspace
from recon_kit.physics.mri.masks import radial_mask
from recon_kit.physics.mri.rician import RicianScan
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.pet.scan import PETScan
from recon_kit.study.benchmark import PAPERS_PSNR, Benchmark, Case, Groups, is_quick
from recon_kit.study.tables import published_table, recorded_table
from recon_kit.study.tuning import ranges_around, tune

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
    "“proposed” is the paper's hybrid. The networks are recon-kit's own. Rows marked"
    " “authors' solver” are not tuned unless they say so. The others use recon-kit's tuned solver."
)

TRIALS, TOLERANCE = 10, 1e-4
# The released estimate of the level depends on how much of the image is air, so its factor would
# not carry over from a validation scan. A geometric fall takes its place. As in the released
# scripts for the hybrid, MRI starts from noise and PET from EM, which needs only a short fall.
TUNED_RUN: dict[str, dict[str, Any]] = {
    "MRI": {"seed": 1, "fall": 70, "iterations": 60, "tolerance": TOLERANCE},
    "PET": {"seed": None, "fall": 12, "iterations": 160, "tolerance": TOLERANCE},
}
# Algorithm 1 with the choices of the paper's section 4.2, and the weights of the released code.
AS_PRINTED = {"method": "pam", "plain": True, "peak": 1, "frame": "haar", "level": "pca"} | {
    "level_gain": 1,
    "alpha": 1e-2,
    "iterations": 200,
    "tolerance": 0,
}

# An analysis has a row for all methods at once, and one for each method against the last.
EVERY_METHOD = "all methods"
ANOVA_COLUMNS = ["against", "lead", "low", "high", "statistic", "p", "effect size"]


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


def as_tuned(label: str) -> str:
    return f"{label} (authors' solver, tuned)"


def tuned_methods(
    kind: str, profile: str, labels: Sequence[str] = (), **networks: str
) -> tuple[dict[str, dict[str, Any]], pd.DataFrame]:
    """Each method's arguments for ``reconstruct``, and a table of them.

    ``kind`` is "MRI", "T1 as activity" or "real PET", and ``labels`` chooses some of the methods.
    Without the authors' ``networks``, MWCNN is our large one.
    """
    scan, quick = "MRI" if kind == "MRI" else "PET", is_quick(profile)
    case = built_in_case(scan, "brain-t1", 32) if quick else validation_case(kind)
    run: dict[str, Any] = TUNED_RUN[scan] | ({"fall": 4, "iterations": 4} if quick else {})
    starts = published_table("wu2024-search").set_index(["images", "method"]).loc[kind]
    scripts = released_methods(scan, **networks, **run)
    methods, rows = {}, []
    for label in labels or scripts:
        fixed, start = scripts[label], starts.loc[label].dropna().to_dict()
        if "xi" in start:
            fixed.setdefault("denoiser", "mwcnn-large")
        ranges, trials = ranges_around(start), 2 if quick else TRIALS
        best = tune(fixed, ranges, on=[case], trials=trials, start=start, metrics=PAPERS_PSNR)
        methods[label], psnr = fixed | best, best.trials["psnr"]
        search = {"trials": len(psnr), "first psnr": psnr.iloc[0], "best psnr": psnr.max()}
        search["at an end"] = ", ".join(best.at_an_end)
        rows.append({"images": kind, "method": label, **best, **search})
    return methods, pd.DataFrame(rows).reindex(columns=["images", "method", *starts, *search])


def validation_case(kind: str) -> Case:
    """A scan with the size, the sampling rate and the noise of the paper's."""
    if kind == "MRI":
        image = validation.mri_images()[0]
        mask = radial_mask(image.shape, acceleration=5)
        return Case("validation", image, simulate_mri(image, mask, MRI_NOISE))
    _, t1, grainy, *_ = validation.pet_images()
    image = grainy if kind == "real PET" else t1
    return Case("validation", image, simulate_pet(image))


def convergence(result: Result) -> dict[str, Any]:
    """It has converged if it met the tolerance, or if 20 iterations changed it by under 0.02 dB."""
    history = result.history
    is_flat = len(history) > 20 and np.ptp(history["psnr"].iloc[-21:]) < 0.02
    has_converged = history["change"].iloc[-1] < TOLERANCE or is_flat
    return {"iterations": len(history), "converged": int(has_converged)}


def pooled_anova(scores: pd.DataFrame) -> pd.DataFrame:
    """The paper's test, which treats every run as independent: one-way ANOVA, then Tukey's HSD.

    ``scores`` has a ``psnr`` for each ``image``, ``method`` and ``start``.
    """
    groups = {name: rows["psnr"] for name, rows in scores.groupby("method", sort=False)}
    overall, pairs = stats.f_oneway(*groups.values()), stats.tukey_hsd(*groups.values())
    interval = pairs.confidence_interval()
    between = (len(groups) - 1) * overall.statistic
    eta_squared = between / (between + len(scores) - len(groups))
    rows = [_test_row(EVERY_METHOD, overall.statistic, overall.pvalue, eta_squared)]
    for number, name in enumerate(list(groups)[:-1]):
        at = (-1, number)
        bounds = {"low": interval.low[at], "high": interval.high[at]}
        rows.append({"against": name, "lead": pairs.statistic[at], **bounds, "p": pairs.pvalue[at]})
    return pd.DataFrame(rows, columns=ANOVA_COLUMNS)


def repeated_measures(scores: pd.DataFrame) -> pd.DataFrame:
    """Repeated-measures ANOVA with images as subjects. Each image's starts are averaged first.

    The overall p has Greenhouse and Geisser's correction, and its effect size is partial η². The
    paired t-tests have Holm's correction over all pairs, Cohen's d of the differences as their
    effect size, and 95% intervals that hold for all pairs together (Bonferroni).
    """
    means = scores.groupby(["image", "method"], sort=False, as_index=False)["psnr"].mean()
    wide = means.pivot(index="image", columns="method", values="psnr")[means["method"].unique()]
    fit = AnovaRM(means, "psnr", "image", within=["method"]).fit().anova_table.iloc[0]
    ratio, above, below = fit["F Value"], fit["Num DF"], fit["Den DF"]
    epsilon = sphericity(wide.to_numpy())
    corrected_p = stats.f.sf(ratio, epsilon * above, epsilon * below)
    rows = [_test_row(EVERY_METHOD, ratio, corrected_p, ratio * above / (ratio * above + below))]
    pairs = [(b, a) for n, b in enumerate(wide) for a in wide.columns[:n]]
    tests = [stats.ttest_rel(wide[b], wide[a]) for b, a in pairs]
    corrected = multipletests([test.pvalue for test in tests], method="holm")[1]
    for (b, a), test, p in zip(pairs, tests, corrected, strict=True):
        if b == wide.columns[-1]:
            differences = wide[b] - wide[a]
            low, high = test.confidence_interval(1 - 0.05 / len(pairs))
            row = _test_row(a, test.statistic, p, differences.mean() / differences.std())
            rows.append(row | {"lead": differences.mean(), "low": low, "high": high})
    return pd.DataFrame(rows, columns=ANOVA_COLUMNS)


def _test_row(against: str, statistic: float, p: float, effect_size: float) -> dict[str, Any]:
    return {"against": against, "statistic": statistic, "p": p, "effect size": effect_size}


def sphericity(wide: np.ndarray) -> float:
    """Greenhouse and Geisser's ε for (subjects, conditions): 1 if sphericity holds."""
    covariance = np.cov((wide - wide.mean(axis=1, keepdims=True)).T)
    return float(np.trace(covariance) ** 2 / ((wide.shape[1] - 1) * np.sum(covariance**2)))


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
