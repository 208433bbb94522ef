"""Judge a reconstruction without a true image, by the data that it was not given."""

from collections.abc import Callable
from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.physics.mri.masks import frequency_radius
from recon_kit.physics.mri.scans import MRIScan, NonCartesianScan
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan

OUTER = 0.1  # cycles per pixel; the centre is kept whole, for the coils' calibration
SHARE = 0.1  # of the data that is withheld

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
    unseen = _changed(scan, **parts[1], **maps)

    def score(image: Array) -> dict[str, float]:
        error = np.linalg.norm(unseen.forward(image) - unseen.data) / np.linalg.norm(unseen.data)
        return {"withheld error": float(error)}

    return rest, score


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
    chosen = np.zeros(candidates.size, bool)
    chosen[np.random.default_rng(seed).choice(places, int(SHARE * len(places)), replace=False)] = (
        True
    )
    return chosen.reshape(candidates.shape)


def _changed(scan: Scan, **changes: Any) -> Any:
    return type(scan)(**scan.arguments() | changes)
