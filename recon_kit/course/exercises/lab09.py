"""Lab 09: ADMM."""

from typing import Any

import numpy as np

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import (
    NO_SOLVER,
    NOTHING_OF_OURS,
    Exercise,
    Wrong,
    call,
    function,
    prediction,
    reach,
    small,
    unknown_cause,
)


def _ball_inputs(rng: np.random.Generator) -> tuple[Array, float]:
    """The seeds of the trials give points both inside and outside."""
    z = rng.normal(size=(4, 5)) + 1j * rng.normal(size=(4, 5))
    return z, 20.0 if z[0, 0].real > 0.3 else 2.0


def _own_denoiser(answer: Any) -> str:
    head = small("head", 80)
    scan = rk.simulate_mri(head, rk.radial_mask(head.shape, acceleration=4), 0.01)
    call(answer, head, 0.05, shape=head.shape, without=NOTHING_OF_OURS)
    options = {"level": 0.05 * 255, "plain": True, "iterations": 60}
    yours = rk.reconstruct(scan, "pnp-admm", denoiser=answer, **options).image
    wavelets = rk.psnr(rk.reconstruct(scan, "admm").image, head)
    checklist = ("The denoiser keeps edges and brightness.", "Its strength suits sigma.")
    remark = reach(round(wavelets + 1, 2), yours, head, scan.initial(), checklist=checklist)
    return f"{remark} The wavelets reach {wavelets:.2f} dB."


def _own_admm(answer: Any) -> str:
    truth, sigma = small("head", 64), 0.01
    scan = rk.simulate_mri(truth, rk.variable_density_mask(truth.shape, 3), sigma)
    radius = sigma * np.sqrt(2 * (scan.mask.sum() + 2 * np.sqrt(scan.mask.sum())))
    given = np.array(scan.data), scan.forward, scan.adjoint, radius
    yours = call(answer, *given, shape=truth.shape, without=NO_SOLVER)
    checklist = (
        "The residual s is computed again from the new x, before n and v use it.",
        "n and v keep their values from one iteration to the next.",
    )
    remark = reach(34, yours, truth, scan.initial(), checklist=checklist)
    distance = np.linalg.norm(scan.forward(yours.real) - scan.data) / radius
    if distance > 1.2:
        raise Wrong(
            f"Your PSNR is high enough, but ‖Ax − y‖ is {distance:.2f} times the radius, and the"
            f" limit is 1.2. {unknown_cause(checklist)}"
        )
    return remark


# fmt: off
EXERCISES = {
    "noise ball": function(
        lambda z, radius: z * min(1, radius / np.linalg.norm(z)),
        _ball_inputs,
        {
            "A point inside the ball must stay where it is.":
                lambda z, radius: z * radius / np.linalg.norm(z),
            "The ball bounds the length of the whole array, not each sample.":
                lambda z, radius: z * np.minimum(1, radius / abs(z)),
            "For a matrix, norm(z, 2) is the largest singular value. Leave the 2 out.":
                lambda z, radius: z * min(1, radius / np.linalg.norm(z, 2)),
            "A point outside the ball must move onto it. Use min in place of max.":
                lambda z, radius: z * max(1, radius / np.linalg.norm(z)),
            "The ratio is upside down: it is the radius over the length.":
                lambda z, radius: z * min(1, np.linalg.norm(z) / radius),
            "Use the length itself, not its square.": [
                lambda z, radius: z * min(1, radius / np.linalg.norm(z) ** 2),
                lambda z, radius: z * min(1, radius**2 / np.linalg.norm(z) ** 2),
            ],
            "A point outside must end on the ball's surface, at the given radius.":
                lambda z, radius: z if np.linalg.norm(z) <= radius else z / np.linalg.norm(z),
            "For complex values, the squared length sums abs(z)**2, not z**2.": [
                lambda z, radius: z * min(1, radius / abs(np.sqrt(np.sum(z**2)))),
                lambda z, radius: z * np.minimum(1, radius / np.sqrt(np.sum(z**2))),
                lambda z, radius: z if np.sqrt(np.sum(z**2)) <= radius
                    else z * radius / np.sqrt(np.sum(z**2)),
            ],
        },
    ),
    "new mask": prediction("c", {
        "a": "The U-Net is not given the mask. It has learned the direction of the artefacts.",
        "b": "The denoiser was trained without any mask, so it does not depend on one.",
        "c": "Plug-and-play uses the scan's mask. The U-Net has learned the artefacts of columns.",
    }),
    "own denoiser": Exercise(_own_denoiser),
    "own admm": Exercise(_own_admm),
}
# fmt: on
