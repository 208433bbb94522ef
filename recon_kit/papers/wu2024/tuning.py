"""The authors' solver with the same tuning budget for each method, run until it has converged."""

from typing import Any

import numpy as np
import pandas as pd

from recon_kit.data import validation
from recon_kit.data.public import resized
from recon_kit.data.simulation import simulate_mri, simulate_pet
from recon_kit.methods.result import Result
from recon_kit.papers.wu2024.experiments import MRI_NOISE, built_in_case, released_methods
from recon_kit.physics.mri.masks import radial_mask
from recon_kit.physics.pet.scan import PETScan
from recon_kit.study.benchmark import PAPERS_PSNR
from recon_kit.study.case import Case, is_quick
from recon_kit.study.tuning import tune

SIDE, TRIALS, TOLERANCE = 96, 24, 1e-4
# The level is constant. The released estimate depends on how much of the image is air, so its
# factor would not carry over from the validation scans.
RANGES = {
    "MRI": {"xi": (0.03, 0.6), "level": (2.0, 10.0), "mu": (0.01, 0.6), "lam": (1e-5, 1e-3)},
    "PET": {"xi": (0.15, 2.5), "level": (2.0, 8.0), "mu": (0.15, 2.5), "lam": (2e-4, 3e-3)},
}
STARTS = {  # Each method's first trial comes from a few runs on validation scans.
    "MRI": {
        "network": {"xi": 0.15, "level": 4},
        "DDTF": {"mu": 0.15, "lam": 2e-4},
        "proposed": {"xi": 0.15, "level": 3.5, "mu": 0.05, "lam": 4e-5},
    },
    "T1 as activity": {
        "network": {"xi": 1.2, "level": 3},
        "DDTF": {"mu": 1.0, "lam": 5e-4},
        "proposed": {"xi": 0.5, "level": 3, "mu": 0.3, "lam": 5e-4},
    },
    "real PET": {
        "network": {"xi": 1.2, "level": 4.5},
        "DDTF": {"mu": 0.8, "lam": 1.3e-3},
        "proposed": {"xi": 0.7, "level": 4, "mu": 0.4, "lam": 5e-4},
    },
}


def as_tuned(label: str) -> str:
    return f"{label} (authors' solver, tuned)"


def tuned_methods(
    kind: str, profile: str, **networks: str
) -> tuple[dict[str, dict[str, Any]], pd.DataFrame]:
    """Each method's arguments for ``reconstruct`` on a kind in ``STARTS``, and a table of them."""
    scan, quick = "MRI" if kind == "MRI" else "PET", is_quick(profile)
    cases = [built_in_case(scan, "brain-t1", 32)] if quick else validation_cases(kind)
    run: dict[str, Any] = {"seed": 1, "warm_up": 10, "tolerance": TOLERANCE, "iterations": 200}
    run |= {"warm_up": 4, "iterations": 6} if quick else {}
    methods, rows = {}, []
    for label, fixed in released_methods(scan, **networks, **run).items():
        start = STARTS[kind]["network" if fixed.get("mu") == 0 else label]
        ranges = {name: RANGES[scan][name] for name in start}
        trials = 2 if quick else TRIALS
        best = tune(fixed, ranges, on=cases, trials=trials, start=start, metrics=PAPERS_PSNR)
        # A test image may need more iterations than the validation scans did.
        methods[label] = fixed | best | ({} if quick else {"iterations": 300})
        psnr = best.trials["psnr"]
        scores = {"trials": len(psnr), "first psnr": psnr.iloc[0], "best psnr": psnr.max()}
        rows.append({"images": kind, "method": label, **best, **scores})
    return methods, pd.DataFrame(rows)[["images", "method", *RANGES[scan], *scores]]


def validation_cases(kind: str) -> list[Case]:
    """Two small scans, whose pixels have the size and the noise of those in the paper's scans."""
    if kind == "MRI":
        images = validation.mri_images()[0:3:2]
    else:
        pet, t1, grainy, other_t1, _ = validation.pet_images()
        images = [resized(pet, (112, 112)), grainy] if kind == "real PET" else [t1, other_t1[:150]]
    cases = []
    for seed, image in enumerate(images):
        x = validation.in_view(validation.middle(image, SIDE))
        scan: Any = simulate_mri(x, radial_mask(x.shape, acceleration=5), MRI_NOISE, seed)
        if kind != "MRI":
            # A whole head is wider than the crop. The rest of it adds counts, and so noise.
            rest = 0 if kind == "real PET" else 256 / SIDE - 1
            background = 1000 * rest * PETScan(np.zeros(x.shape)).forward(x).clip(0)
            scan = simulate_pet(x, 1000, seed, background=background)
        cases.append(Case(f"validation {seed + 1}", x, scan))
    return cases


def convergence(result: Result) -> dict[str, Any]:
    """It has converged if it met the tolerance, or if 20 iterations changed it by under 0.02 dB."""
    history = result.history
    is_flat = len(history) > 20 and np.ptp(history["psnr"].iloc[-21:]) < 0.02
    has_converged = history["change"].iloc[-1] < TOLERANCE or is_flat
    return {"iterations": len(history), "converged": int(has_converged)}
