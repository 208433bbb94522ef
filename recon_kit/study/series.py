"""The benchmark of series: real motion and contrast, seen by six simulated coils."""

import nibabel
import numpy as np
import torch

from data_fetch import fetch, files_of
from recon_kit.arrays import Array
from recon_kit.data.series import example_series
from recon_kit.data.simulation import simulate_mri
from recon_kit.io.images import load_image
from recon_kit.physics.fourier import fourier, inverse_fourier
from recon_kit.physics.mri.masks import cartesian_mask
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.study.benchmark import Benchmark, Case, Groups, is_quick
from recon_kit.study.tables import recorded_table

SIDE, COILS, NOISE = 96, 6, 0.01
PHASES, BODY = 20, np.s_[:, 44:236, 32:224]  # of the cine
MOVING = 0.1  # This share of the pixels, those that change most, has a score of its own.


def series_case(name: str, truth: Array, acceleration: float) -> Case:
    """Lines that change in each frame. The scans do not know the coils' sensitivities."""
    truth = (truth / np.quantile(np.abs(truth), 0.999)).astype(np.complex64)
    masks = cartesian_mask(truth.shape[1:], acceleration, frames=len(truth))
    scans = simulate_mri(truth, masks, NOISE, coils=COILS)
    return Case(name, truth, [MRIScan(each.data, each.mask, check=False) for each in scans])


def series_scores(image: Array, case: Case) -> dict[str, float]:
    errors = np.mean((np.abs(image) - np.abs(case.truth)) ** 2, 0, float)
    change = np.abs(case.truth).std(0)
    moving = errors[change >= np.quantile(change, 1 - MOVING)]
    return {"psnr": -10 * np.log10(errors.mean()), "moving psnr": -10 * np.log10(moving.mean())}


def _cases(profile: str, split: str) -> Groups:
    is_test = split == "test"
    if is_quick(profile):
        name = "cine" if is_test else "perfusion"
        cases = [series_case(f"simulated {name} (stand-in)", example_series(name, 12, 48), 4)]
    else:
        kidney = 3 if is_test else 2
        cases = [series_case(f"cine {n + 1}", _cine(n), 8) for n in ((2, 3) if is_test else (0, 1))]
        cases += [
            series_case(
                "simulated perfusion", example_series("perfusion", 20 + 4 * is_test, SIDE), 6
            ),
            series_case("T1 mapping", _inversion_times(kidney), 6),
            series_case("echoes", _echoes(kidney), 6),
        ]
    return {case.name: [case] for case in cases}


def _cine(position: int) -> Array:
    files = fetch("cine", only=files_of("cine")[PHASES * position :][:PHASES])
    return _coarser(np.stack([load_image(file) for file in files])[BODY])


def _inversion_times(position: int) -> Array:
    files = sorted(fetch("kidney-t1"), key=lambda file: "_ph" in file.name)
    magnitude, phase = (
        nibabel.Nifti1Image.from_filename(file).get_fdata()[:, :, position] for file in files
    )
    return _coarser((magnitude * np.exp(1e-3j * phase)).T)  # The phase is in milliradians.


def _echoes(position: int) -> Array:
    """Each file holds an echo's magnitude, real part and imaginary part."""
    echoes = [
        nibabel.Nifti1Image.from_filename(file).get_fdata() for file in fetch("kidney-echoes")
    ]
    return _coarser(np.stack([(each[:, :, position] @ [0, 1, 1j]).T for each in echoes]))


def _coarser(series: Array) -> Array:
    middle = slice((series.shape[-1] - SIDE) // 2, (series.shape[-1] + SIDE) // 2)
    return inverse_fourier(fourier(torch.tensor(series))[:, middle, middle]).numpy()


BENCHMARK = Benchmark(
    cases=_cases,
    score=series_scores,
    baselines={
        "auto, frame by frame": "auto",
        "tv": {"method": "tv", "series": True},
        "auto": {"series": True},
    },
    reference="auto",
    recorded=lambda: recorded_table("series"),
    note="PSNR is of magnitudes, over all frames, with the truth's 99.9th percentile as the peak."
    " The second score is of the tenth of the pixels that change most. BART has its best weights"
    " for each series. The two cines are slices of one animal, and the kidneys' neighbouring slices"
    " were used in tuning.",
)
