"""The images, scans, scores and tuning of Choi, Bao and Zhang 2018."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.data import builtin
from recon_kit.data.public import files_by_person, normalise, public_images, resized
from recon_kit.data.simulation import simulate_mri, simulate_pet
from recon_kit.data.synthetic import (
    CORTEX,
    DEEP_GREY,
    LABELS,
    WHITE,
    brain_uptake,
    head_labels,
    random_field,
)
from recon_kit.methods.result import Result
from recon_kit.metrics import nmse, psnr
from recon_kit.papers.choi2018.joint import FACTORS, SEPARATE, em_start, reconstruct_joint
from recon_kit.physics.mri.masks import radial_mask, variable_density_mask
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan
from recon_kit.study.benchmark import Benchmark, Case
from recon_kit.study.runner import run_cases
from recon_kit.study.tables import published_table
from recon_kit.study.tuning import Tuned, tune

# The brightness of (cerebrospinal fluid, grey matter, white matter).
CONTRASTS = {"PD": (1.0, 0.85, 0.6), "T1": (0.15, 0.6, 1.0), "T2": builtin.CONTRASTS["brain-t2"]}
TEST_SLICE = 88
MRI_NOISE = 0.05
# The doses of ``pet_scan``. With these, Analysis scores about the paper's 27.92 dB on a validation
# slice: of the smooth template, and of the labelled heads with their sharp edges.
SCALE, HEAD_SCALE = 1600.0, 20_000.0
BACKGROUND_FRACTION = 0.1
# Section 4's factor of 2e8, if A is the released code's. Its c = 1 is as many background counts.
PRINTED_SCALE = 5000.0
# Each method's values for simulated and for real pairs, tuned on validation data.
SMOOTHING = {
    "Analysis": (0.71, 1.4),
    "DDTF": (1.0, 1.4),
    "QPLS": (0.71, 1.4),
    "JAnal": (0.51, 1.4),
    "JSTF": (0.71, 1.96),
    "JSDDTF": (0.71, 1.4),
    "JSDDTF + MWCNN": (1.0, 5.38),
}
WATER = 0.0096 * 256  # attenuation across 256 mm

WEIGHTINGS = ("PD", "T1", "T2")
# Each tissue's labels, and its brightness in the three weightings. Other labels are muscle.
TISSUES = {
    (0, 515): (0, 0, 0),  # air and hard bone
    WHITE: (0.26, 0.55, 0.2),
    CORTEX + DEEP_GREY: (0.4, 0.32, 0.36),
    (4, 5, 14, 15, 24, 43, 44, 506): (0.16, 0.05, 1.0),  # fluid, and the eyes
    (511,): (0.85, 1.0, 0.5),  # the skin and its fat
    (516,): (0.45, 0.7, 0.35),  # marrow
}
MUSCLE = (0.12, 0.2, 0.1)
# With this fraction of the brightness, DDTF's MRI error on the validation person is the paper's.
TEXTURE = 0.08
PIXEL = 0.86  # mm, about as in the paper's images
# The paper's true PET image came from a scanner. This blur, in pixels, is 4 mm at half maximum.
PET_BLUR = 2.0


def methods(real: bool = False, **options: object) -> dict[str, dict[str, object]]:
    """Each method's arguments for ``reconstruct_joint``."""
    return {
        label: {"method": label.lower().replace(" + ", "-"), "smoothing": factors[real], **options}
        for label, factors in SMOOTHING.items()
    }


def simulated_images(position: int = TEST_SLICE, side: int = 256) -> dict[str, Array]:
    """Registered PET, PD, T1 and T2 images, from the tissue maps of one slice of a template.

    The uptake has a random variation of its own, so no MR image determines it fully. A ``side``
    of up to 200 gives a part of the slice.
    """
    maps = builtin.tissue_maps(position)
    uptake = np.exp(0.15 * random_field(np.random.default_rng(position), 8))
    activity = np.tensordot(builtin.CONTRASTS["brain-pet"], maps, 1) * uptake
    images = {"PET": ndimage.gaussian_filter(activity, 0.6)}
    images |= {name: np.tensordot(tissues, maps, 1) for name, tissues in CONTRASTS.items()}
    return {name: _part(image / image.max(), side) for name, image in images.items()}


def _part(image: Array, side: int) -> Array:
    """A circular crop. Downsampling would lose the detail that the two scans have in common."""
    if side < len(image):
        top, left = 104 - side // 2, 112 - side // 2
        image = _in_a_circle(image[top : top + side, left : left + side])
    return image.astype(np.float32)


def _in_a_circle(image: Array) -> Array:
    """Fade the corners, which not all of PET's angles see."""
    radius = np.hypot(*(np.indices(image.shape) / len(image) - 0.5))
    return image * np.clip((0.47 - radius) / 0.1, 0, 1)


def real_pairs(split: str) -> list[tuple[Array, Array]]:
    """(PET, T1) slices of the Whole Brain Atlas."""
    pet, t1 = (public_images(name, split) for name in ("harvard-pet", "harvard-t1"))
    return list(zip(pet, t1, strict=True))


def paired_images(name: str, split: str, side: int) -> dict[str, dict[str, Array]]:
    """The registered images of each person of "heads" or "sarcoma", or each slice of "atlas"."""
    if name == "heads":
        found = labelled_heads(split)
        for images in found.values():
            images["PET"] = ndimage.gaussian_filter(images["PET"], PET_BLUR)
    elif name == "atlas":
        found = {f"slice {n}": {"PET": x, "T1": y} for n, (x, y) in enumerate(real_pairs(split))}
    elif name == "sarcoma":
        people = files_by_person("sarcoma-pet", split)
        found = {person: _sarcoma_slice(*sorted(files)) for person, files in people.items()}
    else:
        raise ValueError(f"Unknown set of pairs {name!r}. Choose from: heads, atlas, sarcoma.")
    return {
        key: {kind: resized(image, (side, side)) for kind, image in images.items()}
        for key, images in found.items()
    }


def _sarcoma_slice(t1_file: Path, pet_file: Path) -> dict[str, Array]:
    """The middle slice of the T1 volume, and the PET image on its pixels."""
    from nibabel import Nifti1Image, processing

    volume = Nifti1Image.from_filename(t1_file)
    t1 = volume.slicer[:, :, volume.shape[2] // 2 : volume.shape[2] // 2 + 1]
    pet = processing.resample_from_to(Nifti1Image.from_filename(pet_file), t1, mode="nearest")
    square = (min(t1.shape[:2]),) * 2
    return {
        kind: normalise(_in_a_circle(resized(image.get_fdata()[..., 0].T, square)))
        for kind, image in (("PET", pet), ("T1", t1))
    }


def pet_scan(activity: Array, seed: int = 0, scale: float = SCALE) -> PETScan:
    """Simulate PET with attenuation and background, with the same noise per pixel at any size."""
    scale, ideal = scale * len(activity) / 256, PETScan(np.zeros(activity.shape))
    attenuation = survival(activity)
    background = BACKGROUND_FRACTION * scale * (attenuation * ideal.forward(activity)).mean()
    return simulate_pet(activity, scale, seed, attenuation=attenuation, background=background)


def survival(activity: Array) -> Array:
    """The attenuation factor of each line of response, for a head made of water."""
    head = ndimage.binary_fill_holes(activity > 0.05)
    return np.exp(-WATER * PETScan(np.zeros(activity.shape)).forward(head))


def joint_case(
    name: str, pet: Array, mri: Array, sampling: str, seed: int = 0, scale: float = SCALE
) -> Case:
    """The ``sampling`` is "radial", at the rate of 30 lines at 256²; or 10% at random."""
    shape, lines = (mri.shape[0], mri.shape[1]), round(30 * len(mri) / 256)
    mask = radial_mask(shape, lines) if sampling == "radial" else variable_density_mask(shape, 10)
    scans = pet_scan(pet, seed, scale), simulate_mri(mri, mask, MRI_NOISE, seed)
    return Case(name, np.hstack([pet, mri]), scans)


def printed_case(name: str, pet: Array, mri: Array, sampling: str, seed: int = 0) -> Case:
    """:func:`joint_case` with the paper's own PET scan, for which its weights were chosen.

    A smaller image gets more background. That keeps the noise per pixel, and the weight of the
    PET data against the prior, about as they are at 256².
    """
    _, truth, (_, mri_scan) = joint_case(name, pet, mri, sampling, seed)
    background = PRINTED_SCALE * 256 / len(pet)
    scans = simulate_pet(pet, PRINTED_SCALE, seed, background=background), mri_scan
    return Case(name, truth, scans)


def first_images(case: Case) -> Array:
    """Where the paper's methods start on a :func:`printed_case`, side by side."""
    pet, mri = case.scans
    return np.hstack([em_start(pet), mri.initial()])


def halves(both: Array) -> dict[str, Array]:
    """The two images of a joint case's truth or result."""
    return dict(zip(("PET", "MRI"), np.hsplit(both, 2), strict=True))


def joint_scores(both: Array, truth: Array) -> Sequence[dict[str, object]]:
    """The paper's three measures, for each modality."""
    rows = []
    for modality, image in halves(both).items():
        true = halves(truth)[modality]
        errors = {"relerr": nmse(image, true) ** 0.5, "psnr": psnr(image, true)}
        correlation = np.corrcoef(image.clip(0, 1).ravel(), true.ravel())[0, 1]
        rows.append({"modality": modality, **errors, "corr": correlation})
    return rows


def published_table1() -> pd.DataFrame:
    return published_table("choi2018-table1")


def side_by_side(scans: tuple[PETScan, Scan], **settings: Any) -> Result:
    """A joint case's result, whose two images lie side by side as in its truth."""
    factors = {name: settings.pop(name) for name in FACTORS if name in settings}
    pet, mri = reconstruct_joint(*scans, factors=factors or None, **settings)
    return Result(np.hstack([pet.image, mri.image]), pet.history, pet.method)


def labelled_heads(split: str) -> dict[str, dict[str, Array]]:
    """For each person, the PET, PD, T1 and T2 images of one slice, in [0, 1].

    All have the same sharp edges. Each has texture of its own, so none fully determines another.
    """
    heads = {}
    for person, slices in head_labels(split).items():
        labels, rng = slices[3 * len(slices) // 5], np.random.default_rng(int(person))
        uptake = brain_uptake(labels, outside=0.05) * np.exp(0.1 * random_field(rng, 8))
        images = {"PET": uptake}
        brightness = np.tile(MUSCLE, (LABELS, 1))
        for numbers, values in TISSUES.items():
            brightness[list(numbers)] = values
        for name, values in zip(WEIGHTINGS, brightness.T, strict=True):
            images[name] = values[labels] * np.exp(TEXTURE * random_field(rng, 0.7))
        centre = np.array(ndimage.center_of_mass(labels > 0))
        heads[person] = {name: _filling_the_view(image, centre) for name, image in images.items()}
    return heads


def _filling_the_view(image: Array, centre: Array) -> Array:
    offset = centre - PIXEL * np.array(image.shape) / 2
    enlarged = ndimage.affine_transform(image, [PIXEL, PIXEL], offset, order=1)
    return (enlarged / np.percentile(enlarged, 99.5)).clip(0, 1).astype(np.float32)


def tuned(
    settings: Mapping[str, Any], case: Case, trials: int, start: Mapping[str, float]
) -> Tuned:
    """The factors, within four times ``start``, that give the best mean of the two PSNRs."""
    benchmark = Benchmark(cases=lambda *_: {"": [case]}, score=_mean_psnr)
    ranges = {name: (value / 4, value * 4) for name, value in start.items()}
    return tune(settings, ranges, on=benchmark, trials=trials, start=start)


def _mean_psnr(both: Array, case: Case) -> dict[str, float]:
    return {"psnr": sum(map(psnr, halves(both).values(), halves(case.truth).values())) / 2}


def run_scores(result: Result, case: Case) -> list[dict[str, Any]]:
    """:func:`joint_scores` of a run in plain mode, with its length and whether it converged."""
    last = result.history.iloc[-1]
    run = {"iterations": int(last.get("steps", len(result.history)))}
    run["converged"] = bool(last["converged"])
    return [row | run for row in joint_scores(result.image, case.truth)]


def search_lambda(
    settings: Mapping[str, Any], case: Case, trials: int, start: float | tuple[float, float]
) -> tuple[Any, pd.DataFrame]:
    """The best ``lam`` for these settings of plain mode, and a row for each trial and modality.

    A joint model's one λ is judged by the mean of the two PSNRs. In a separate model each scan's
    own λ is judged by its own PSNR, so one trial serves both searches.
    """
    is_separate, rows = settings["method"] in SEPARATE, []
    lams: list[float] = np.broadcast_to(start, 2).tolist()
    scores: tuple[dict[float, float], ...] = {}, {}

    def as_argument(values: list[float]) -> Any:
        return tuple(values) if is_separate else values[0]

    for trial in range(1, trials + 1):
        (result,) = run_cases([case], {"": {**settings, "lam": as_argument(lams)}}).values()
        found = run_scores(result, case)
        mean = sum(row["psnr"] for row in found) / 2
        for row, lam, tried in zip(found, lams, scores, strict=True):
            tried[lam] = row["psnr"] if is_separate else mean
            rows.append({"trial": trial, "lam": lam, **row})
        lams = [_next_lambda(tried) for tried in scores]
    best = [max(tried, key=tried.__getitem__) for tried in scores]
    table = pd.DataFrame(rows)
    return as_argument(best), table.assign(chosen=table["lam"] == best * trials)


def _next_lambda(scores: Mapping[float, float]) -> float:
    """Double or halve λ until the best lies between two others; then go towards the better one."""
    tried, best = sorted(scores), max(scores, key=scores.__getitem__)
    if best in (tried[-1], tried[0]):
        return 2 * best if best == tried[-1] else best / 2
    at = tried.index(best)
    return float(f"{(best * max(tried[at - 1], tried[at + 1], key=scores.__getitem__)) ** 0.5:.3g}")
