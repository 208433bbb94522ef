"""Lab 06: Rician noise."""

from typing import Any

import numpy as np
from scipy import special

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import (
    NO_SOLVER,
    Exercise,
    Wrong,
    call,
    function,
    prediction,
    reach,
    small,
)
from recon_kit.papers.wu2024.experiments import rician_scan


def _certainty(strength: Array) -> Array:
    return special.i1e(strength) / special.i0e(strength)


def _noise_from_magnitude(answer: Any) -> str:
    for name, sigma in (("phantom", 0.03), ("brain-t1", 0.08), ("brain-t2", 0.15)):
        magnitude = np.array(rician_scan(rk.example_image(name), sigma).data)
        ratio = float(call(answer, magnitude, shape=())) / sigma
        if not abs(ratio - 1) <= 0.05:
            known = {
                0.655: " The standard deviation of a magnitude in air is less than σ.",
                1.253: " The mean of a magnitude in air is more than σ.",
                1.414: " A magnitude combines the noise of two parts.",
                sigma: " That is the variance.",
            }
            advice = "".join(text for at, text in known.items() if abs(ratio / at - 1) < 0.04)
            raise Wrong(f"Your estimate is {ratio:.2f} times the true σ of {sigma}.{advice}")
    return "All three estimates are within 5%."


def _own_rician(answer: Any) -> str:
    truth, sigma = small("head", 96), 0.1
    magnitude = np.array(rician_scan(truth, sigma).data)
    yours = call(answer, magnitude, sigma, shape=truth.shape, without=NO_SOLVER)
    noise_floor = yours.real[truth < 0.01].mean()
    hint = ""
    if noise_floor > 0.7 * sigma:
        hint = f"the air is still grey, at {noise_floor:.2f}. Remove the bias too."
    elif (dimmed := (truth - yours.real)[truth > 0.5].mean()) > 0.5 * sigma:
        hint = f"bright tissue is too dark, by {dimmed:.2f}. It has hardly any bias to remove."
    return reach(26.5, yours, truth, magnitude, hint)


# fmt: off
EXERCISES = {
    "mean of air": prediction("c", {
        "a": "Each part averages to zero, but a magnitude is never negative.",
        "b": "One part alone has a mean absolute value of 0.8σ. The magnitude combines two.",
        "c": "The mean is √(π/2)·σ, and no amount of averaging removes it.",
    }),
    "rician target": function(
        lambda f, a, s: f * _certainty(f * a / s**2),
        lambda rng: (rng.random(40), rng.random(40) ** 3, rng.uniform(0.01, 0.02)),
        {
            "Divide by σ², not by σ.": lambda f, a, s: f * _certainty(f * a / s),
            "That is the ratio alone. Multiply f by it.": lambda f, a, s: _certainty(f * a / s**2),
            "The ratio is upside down: it must lie between 0 and 1.":
                lambda f, a, s: f / _certainty(f * a / s**2),
            "I₀ and I₁ overflow. Their scaled forms, i0e and i1e, have the same ratio.":
                lambda f, a, s: f * special.i1(f * a / s**2) / special.i0(f * a / s**2),
            "Multiply the ratio by f, the measurement, and not by a.":
                lambda f, a, s: a * _certainty(f * a / s**2),
            "The argument is f·a/σ², with no other factor.": [
                lambda f, a, s: f * _certainty(f * a / (2 * s**2)),
                lambda f, a, s: f * _certainty(f * a), lambda f, a, s: f * _certainty(f * a * s**2),
                lambda f, a, s: f * _certainty(f / s**2), lambda f, a, s: f * _certainty(a / s**2),
            ],
            "Scale both Bessel functions or neither: take i1e over i0e.": [
                lambda f, a, s: f * special.i1e(f * a / s**2) / special.i0(f * a / s**2),
                lambda f, a, s: f * special.i1(f * a / s**2) / special.i0e(f * a / s**2),
            ],
        },
    ),
    "noise from magnitude": Exercise(_noise_from_magnitude),
    "own rician": Exercise(_own_rician),
}
# fmt: on
