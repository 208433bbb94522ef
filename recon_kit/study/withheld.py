"""Judge a reconstruction without a true image, by the data that it was not given."""

from collections.abc import Callable
from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.physics.fourier import smooth_phase
from recon_kit.physics.mri.masks import frequency_radius
from recon_kit.physics.mri.scans import KSpaceScan, MRIScan, NonCartesianScan
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan

OUTER = 0.1  # cycles per pixel; the centre is kept whole, for the coils' calibration
SHARE = 0.1  # of the data that is withheld

PHASE_STEPS, PHASE_WEIGHT, PHASE_PASSES = 12, 0.01, 4
WITHHELD_SCORES = {  # each score's name and definition
    "mri": (
        "withheld error",
        "The score is the relative error of a withheld tenth of the samples, once the image's"
        " smooth phase is fitted to the other samples. Lower is better.",
    ),
    "pet": (
        "withheld deviance",
        "The score is the Poisson deviance per ray of a withheld tenth of the counts. Lower is"
        " better.",
    ),
}

Scorer = Callable[[Array], dict[str, float]]


def withheld_samples(mask: Array, seed: int = 0) -> Array:
    """A random tenth of the measured samples outside the centre."""
    return _some_of(mask & (frequency_radius((mask.shape[0], mask.shape[1])) > OUTER), seed)


def withhold(scan: Scan, seed: int = 0) -> tuple[Scan, Scorer]:
    """The scan without a tenth of its data, and a function that scores an image on that tenth.

    For MRI the score is the relative error of the withheld samples. For PET it is the Poisson
    deviance per ray of the withheld counts. Lower is better, but noise keeps both above zero.
    """
    if isinstance(scan, PETScan):
        return _withhold_counts(scan, seed)
    if isinstance(scan, MRIScan):
        hidden = withheld_samples(scan.mask, seed)
        parts = [
            {"mask": each, "crop": None, "check": False} for each in (scan.mask & ~hidden, hidden)
        ]
    elif isinstance(scan, NonCartesianScan):
        hidden = _some_of(np.linalg.norm(scan.trajectory, axis=-1) > OUTER, seed)
        parts = [
            {"samples": scan.data[..., each], "trajectory": scan.trajectory[each]}
            for each in (~hidden, hidden)
        ]
    else:
        raise ValueError(
            f"No data can be withheld from {scan!r}, only from MRI and PET scans. Give it with its"
            " true image, as Case(name, truth, scan)."
        )
    rest = _changed(scan, **parts[0])
    # The maps are estimated without the withheld samples, as every method must estimate them.
    maps = {"sensitivities": _changed(rest).sensitivities} if scan.coils > 1 else {}
    seen, unseen = (_changed(scan, **part, **maps) for part in parts)

    def score(image: Array) -> dict[str, float]:
        residual = unseen.forward(_in_phase(image, seen)) - unseen.data
        return {"withheld error": float(np.linalg.norm(residual) / np.linalg.norm(unseen.data))}

    return rest, score


def _in_phase(image: Array, scan: KSpaceScan) -> Array:
    """``image`` times the smooth phase with which it fits the ``scan``.

    Each method may have its own convention, since coil maps leave the phase open. The first fit is
    to an aliased image, and each later one refines it on the image itself, corrected by the data.
    """
    aligned, target = scan.as_image(image), scan.as_image(scan.initial())
    for _ in range(PHASE_STEPS):
        aligned = aligned * smooth_phase(target * aligned.conj())
        aligned = aligned.real if scan.real else aligned
        target = scan.prox(aligned, PHASE_WEIGHT, passes=PHASE_PASSES)
    return aligned.numpy()


def _withhold_counts(scan: PETScan, seed: int) -> tuple[Scan, Scorer]:
    """Withholding each count at random gives two independent Poisson scans of the same object."""
    if scan.shift or not np.array_equal(scan.data, scan.data.round()):
        raise ValueError("Counts can only be withheld if they are whole numbers, as measured.")
    hidden = np.random.default_rng(seed).binomial(scan.data.astype(np.int64), SHARE)
    rest, unseen = (
        _changed(scan, counts=counts, scale=share * scan.scale, background=share * scan.background)
        for counts, share in ((scan.data - hidden, 1 - SHARE), (hidden, SHARE))
    )
    rays = hidden.size if scan.factors is None else int(scan.factors.count_nonzero())

    def score(image: Array) -> dict[str, float]:
        return {"withheld deviance": 2 * unseen.scale * unseen.cost(image.real.clip(0)) / rays}

    return rest, score


def _some_of(candidates: Array, seed: int) -> Array:
    places = np.flatnonzero(candidates)
    chosen = np.random.default_rng(seed).choice(places, int(SHARE * len(places)), replace=False)
    return np.isin(np.arange(candidates.size).reshape(candidates.shape), chosen)


def _changed(scan: Scan, **changes: Any) -> Any:
    return type(scan)(**scan.arguments() | changes)
