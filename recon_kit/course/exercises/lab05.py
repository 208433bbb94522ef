"""Lab 05: PET."""

from contextlib import suppress
from typing import Any

import numpy as np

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


def _tomography(rng: np.random.Generator) -> tuple[Any, ...]:
    matrix = rng.random((9, 5))
    return rng.random(5), rng.random(9), lambda u: matrix @ u, lambda f: matrix.T @ f


def _with_empty_line(exercise: Exercise) -> Exercise:
    def judge(answer: Any) -> str:
        exercise.judge(answer)
        matrix, f = np.array([[1.0, 2], [0, 0]]), np.array([3.0, 0])
        image = call(answer, np.ones(2), f, lambda u: matrix @ u, lambda f: matrix.T @ f)
        if not np.isfinite(image).all():
            raise Wrong("A line that meets no activity gives 0/0. Divide by (A(u) + 1e-12).")
        return ""

    return exercise._replace(judge=judge)


def _root(e: Array, b: Array, rho: float, sign: int = 1) -> Array:
    return (sign * np.sqrt(b**2 + 4 * rho * e) - b) / (2 * rho)


def _stopping_rule(answer: Any) -> str:
    image, runs = small("brain-pet", 64), []
    for counts in (2e4, 2e5, 2e6):
        scan = rk.simulate_pet(image, counts=counts)
        iterates: list[Array] = []
        rk.reconstruct(scan, "em", iterations=150, callback=iterates.append)
        runs.append((scan, iterates, [rk.psnr(u, image) for u in iterates]))

    def fault(rule: Any) -> str:
        for scan, iterates, quality in runs:
            means = (scan.scale * scan.forward(u) for u in iterates)
            stop = next((k for k, m in enumerate(means) if call(rule, scan.data, m, shape=())), -1)
            if (loss := max(quality) - quality[stop]) > 1:
                when = "never stop" if stop < 0 else f"stop at iteration {stop + 1}"
                return (
                    f"At {scan.data.sum():,.0f} counts you {when}, but iteration"
                    f" {np.argmax(quality) + 1} is {loss:.1f} dB better."
                )
        return ""

    if not (found := fault(answer)):
        return "Stopping when the residual is as large as the noise is the discrepancy principle."
    repairs = {
        "Your comparison is reversed.": lambda n, m: not answer(n, m),
        "Leave out the lines that expect less than one count.": (
            lambda n, m: answer(n[m > 1][None], m[m > 1][None])
        ),
    }
    advice = "Is your statistic near its limit for the true image, at every dose?"
    for repair, rule in repairs.items():
        with suppress(Exception):  # an answer need not work on other shapes
            advice = advice if fault(rule) else repair
    raise Wrong(f"{found} {advice}")


def _own_pet(answer: Any) -> str:
    truth = small("phantom", 64)
    scan = rk.simulate_pet(truth, scale=1000)
    f = scan.data / scan.scale
    yours = call(answer, f, scan.forward, scan.adjoint, shape=truth.shape, without=NO_SOLVER)
    hint = ""
    if np.isfinite(yours).all() and (total := scan.forward(yours.real).sum() / f.sum()) < 0.95:
        hint = f"your image explains only {total:.0%} of the counts. Check the signs in b."
    advice = "Your image passes if we denoise it once more. Return the denoised image, and not u."
    repairs = {advice: lambda: rk.denoise(yours, 15 / 255)}
    checklist = [
        "Each of De Pierro's steps computes e from the latest u.",
        "You have tried several values of ρ and of the level, and more iterations.",
    ]
    return reach(31.5, yours, truth, scan.initial(), hint, repairs=repairs, checklist=checklist)


# fmt: off
EXERCISES = {
    "em step": _with_empty_line(function(
        lambda u, f, a, at: u / at(np.ones_like(f)) * at(f / (a(u) + 1e-12)),
        _tomography,
        {
            "Divide by the sensitivity, At(np.ones_like(f)).": lambda u, f, a, at: u * at(f / a(u)),
            "The ratio is upside down: it is measured over predicted.":
                lambda u, f, a, at: u / at(np.ones_like(f)) * at(a(u) / f),
            "You return the correction factor. Multiply u by it.":
                lambda u, f, a, at: at(f / a(u)) / at(np.ones_like(f)),
            "Take the ratio on each line first, and back-project that.": [
                lambda u, f, a, at: u / at(np.ones_like(f)) * at(f) / at(a(u)),
                lambda u, f, a, at: u * at(f) / at(a(u)),
            ],
            "EM multiplies u by the factor. You add it.":
                lambda u, f, a, at: u + at(f / a(u)) / at(np.ones_like(f)),
            "Divide by the sensitivity. You multiply by it.":
                lambda u, f, a, at: u * at(np.ones_like(f)) * at(f / a(u)),
            "Back-project the ratio of measured to predicted counts, not their difference.":
                lambda u, f, a, at: u / at(np.ones_like(f)) * at(f - a(u)),
            "The sensitivity is the back-projection of ones, not of the counts.":
                lambda u, f, a, at: u / at(f) * at(f / a(u)),
            "The sensitivity is the back-projection of a sinogram of ones, without any A.":
                lambda u, f, a, at: u / at(a(np.ones_like(u))) * at(f / a(u)),
            "Only the sensitivity belongs in the denominator.":
                lambda u, f, a, at: u / (at(np.ones_like(f)) * at(f / a(u))),
        },
    )),
    "em from zero": prediction("c", {
        "a": "Look at the update again. What does it multiply?",
        "b": "The ratio is above 1 there, but the update only multiplies u by it.",
        "c": "Zero times any ratio is zero. So EM starts from a positive image.",
    }),
    "de pierro": function(
        _root,
        lambda rng: (rng.random(7), rng.normal(size=7), rng.uniform(0.2, 0.9)),
        {
            "That is the negative root, and activity cannot be negative.":
                lambda e, b, rho: _root(e, b, rho, -1),
            "The sign of b is wrong: the roots are (−b ± √…) / 2ρ.":
                lambda e, b, rho: _root(e, -b, rho),
            "The constant term is −e, so take the square root of b² + 4ρe.":
                lambda e, b, rho: _root(-e, b, rho),
            "Put 2 * rho in brackets.": lambda e, b, rho: _root(e, b, rho) * rho**2,
            "Take the square root of b² + 4ρe. A factor is missing there.": [
                lambda e, b, rho: _root(e / rho, b, rho), lambda e, b, rho: _root(e / 4, b, rho),
                lambda e, b, rho: _root(e / 2, b, rho),
            ],
            "Divide by 2ρ, not by 2.": lambda e, b, rho: _root(e, b, rho) * rho,
            "Put the whole numerator in brackets.":
                lambda e, b, rho: np.sqrt(b**2 + 4 * rho * e) / (2 * rho) - b,
            "The square root is missing.": lambda e, b, rho: (b**2 + 4 * rho * e - b) / (2 * rho),
        },
    ),
    "stopping rule": Exercise(_stopping_rule),
    "own pet": Exercise(_own_pet),
}
# fmt: on
