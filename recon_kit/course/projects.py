"""The two projects: cases that any seed can make, and a method's score beside the baseline's."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import ndimage

from recon_kit.arrays import Array, as_array, check_count
from recon_kit.data.public import resized
from recon_kit.data.simulation import simulate_mri, simulate_pet
from recon_kit.data.synthetic import random_body_uptake, random_field, synthetic_brain
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.metrics import psnr
from recon_kit.physics.mri.masks import cartesian_mask
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.scan import Scan
from recon_kit.study.benchmark import Case

SHAPE, CASES = (128, 128), 6
Method = Callable[[Scan], Array]


def project_cases(project: str, seed: int = 0, count: int = CASES) -> list[Case]:
    """Scans of generated bodies for the "mri" or the "pet" project. Each seed gives others."""
    if project not in MAKERS:
        raise ValueError(f"Unknown project {project!r}. Choose 'mri' or 'pet'.")
    seed = check_count(seed, "seed", 0)
    generators = (np.random.default_rng([seed, n]) for n in range(check_count(count, "count")))
    return [Case(f"case {n}", *MAKERS[project](rng)) for n, rng in enumerate(generators, start=1)]


def score_project(project: str, method: Method, seed: int = 0) -> pd.DataFrame:
    """The PSNR of ``method(scan)`` and of the baseline, for each case and on average."""
    rows = {}
    for name, truth, scan in project_cases(project, seed):
        baseline = BASELINES[project](scan)  # first, in case the method changes the scan
        image = as_array(method(scan), "method's image")
        rows[name] = {"yours": psnr(image, truth, 1), "baseline": psnr(baseline, truth, 1)}
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    return table.assign(gain=table["yours"] - table["baseline"]).round(2)


def _mri(rng: np.random.Generator) -> tuple[Array, Scan]:
    """A head with phase, four coils whose maps are not given, and an acceleration of 3 to 6."""
    truth = resized(synthetic_brain(rng), SHAPE) * np.exp(0.7j * random_field(rng, 30, SHAPE[0]))
    seed = int(rng.integers(2**31))
    mask = cartesian_mask(SHAPE, rng.uniform(3, 6), centre=0.11, seed=seed)
    return truth, MRIScan(simulate_mri(truth, mask, rng.uniform(0.003, 0.02), seed, coils=4).data)


def _pet(rng: np.random.Generator) -> tuple[Array, Scan]:
    """A trunk with lesions, with blur and background, at doses that differ up to thirtyfold."""
    truth = resized(random_body_uptake(rng), SHAPE).clip(0, 1)
    counts = 10 ** rng.uniform(5, 6.5)
    background = 0.4 * counts / truth.size
    return truth, simulate_pet(
        truth, seed=int(rng.integers(2**31)), counts=counts, psf=2, background=background
    )


MAKERS = {"mri": _mri, "pet": _pet}
BASELINES: dict[str, Method] = {
    "mri": lambda scan: reconstruct(scan, "tv", iterations=40).image,
    # The best of 42 pairs of iterations and filters, on seed 0.
    "pet": lambda scan: ndimage.gaussian_filter(reconstruct(scan, "osem", iterations=8).image, 1),
}
