"""The exercises of lab 08."""

from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.course.judges import Exercise, Wrong, call, function, prediction
from recon_kit.papers.choi2018.experiments import simulated_images


def _inputs(rng: np.random.Generator) -> tuple[Array, Array, float]:
    return rng.normal(size=(2, 5, 30)), np.array([0.4, 1.7]), 0.6


def _keeping(V: Array, keep: Array) -> Array:
    return V * (keep | (np.arange(V.shape[1]) == 0)[:, None])


def _energy(V: Array, mu: Array) -> Array:
    return mu[:, None, None] * V**2


def _registration(answer: Any) -> str:
    images, rng = simulated_images(), np.random.default_rng(0)
    for contrast, shift in (("T1", (2, -3)), ("T2", (-4, 1)), ("PD", (0, 2))):
        pet, mri = (rng.normal(images[name], 0.03) for name in ("PET", contrast))
        found = call(answer, pet, np.roll(mri, shift, (0, 1)), shape=(2,))
        if np.abs(found + shift).max() < 0.5:
            raise Wrong("The sign is the other way: return how far the MR image has been moved.")
        if not np.abs(found - shift).max() < 0.5:
            raise Wrong(
                f"For {contrast}, moved by {shift}, you give {tuple(found.tolist())}. The"
                " intensities do not agree between the scans, but the edges do."
            )
    return "You found all three shifts."


# fmt: off
EXERCISES = {
    "joint threshold": function(
        lambda V, mu, lam: _keeping(V, _energy(V, mu).sum(0) >= 2 * lam),
        _inputs,
        {
            "Each channel is deciding alone. Add their energies first.":
                lambda V, mu, lam: _keeping(V, _energy(V, mu) >= 2 * lam),
            "Row 0 is the low-pass band, and must be kept whole.":
                lambda V, mu, lam: V * (_energy(V, mu).sum(0) >= 2 * lam),
            "The bar is 2λ, since the quadratic terms carry a half.":
                lambda V, mu, lam: _keeping(V, _energy(V, mu).sum(0) >= lam),
            "Weight each channel's energy by its μ.":
                lambda V, _, lam: _keeping(V, (V**2).sum(0) >= 2 * lam),
        },
    ),
    "leak": prediction("b", {
        "a": "The scans share only which coefficients are kept. No value passes between them.",
        "b": "The lesion opens the gate, and what comes through is the PET scan's own noise.",
        "c": "The lesion changes which of the PET's coefficients are kept, so something changes.",
    }),
    "registration": Exercise(_registration),
}
# fmt: on
