"""Lab 10: split learning."""

from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import (
    NOTHING_OF_OURS,
    Exercise,
    Wrong,
    call,
    function,
    prediction,
    reach,
    small,
)


def _step_inputs(rng: np.random.Generator) -> tuple[Array, Array, Array, float]:
    refined, z, b = rng.normal(size=(3, 4, 5))
    return refined, z, b, 0.7


def _own_refiner(answer: Any) -> str:
    def pair(name: str) -> tuple[Array, Array]:
        truth = small(name, 96)
        mask = rk.radial_mask(truth.shape, acceleration=3)
        return rk.simulate_mri(truth, mask, 0.1).initial(), truth

    given, truth = pair("head")
    yours = call(answer, *pair("brain-t1"), given, shape=given.shape, without=NOTHING_OF_OURS)
    if rk.psnr(yours, pair("brain-t1")[1]) > rk.psnr(yours, truth):
        raise Wrong("That is the training image, refined. Apply your rule to `new`.")
    checklist = ["The neighbours have the same order in training and in use. Convolution flips it."]
    remark = reach(round(rk.psnr(given, truth) + 1, 2), yours, truth, given, checklist=checklist)
    blur = max(rk.psnr(gaussian_filter(given, width), truth) for width in np.arange(0.4, 1.2, 0.1))
    return f"{remark} The best Gaussian blur reaches {blur:.2f} dB."


# fmt: off
EXERCISES = {
    "consensus": function(
        lambda refined, z, b, rho: (refined + rho * (z - b)) / (1 + rho),
        _step_inputs,
        {
            "The second term is smallest at x = z − b, not z + b.":
                lambda refined, z, b, rho: (refined + rho * (z + b)) / (1 + rho),
            "ρ is the weight of z − b, not of the network's output.":
                lambda refined, z, b, rho: (rho * refined + z - b) / (1 + rho),
            "Divide by the sum of the two weights.":
                lambda refined, z, b, rho: refined + rho * (z - b),
            "b is missing: the second term is smallest at x = z − b.":
                lambda refined, z, _, rho: (refined + rho * z) / (1 + rho),
            "ρ multiplies all of z − b.":
                lambda refined, z, b, rho: (refined + rho * z - b) / (1 + rho),
            "Both squares have the same factor, so no 2 is left over.": [
                lambda refined, z, b, rho: (2 * refined + rho * (z - b)) / (2 + rho),
                lambda refined, z, b, rho: (refined + 2 * rho * (z - b)) / (1 + 2 * rho),
            ],
            "Put 1 + rho in brackets.": lambda refined, z, b, rho: refined + rho * (z - b) + rho,
        },
    ),
    "small rho": prediction("b", {
        "a": "The training inputs do improve, but only by using the truth, which a new scan lacks.",
        "b": "The update of x uses the truth. With a small ρ, nothing keeps x near the data.",
        "c": "Only the term with ρ keeps x near the data, so ρ matters a great deal.",
    }),
    "own refiner": Exercise(_own_refiner),
}
# fmt: on
