"""Lab 05: PET."""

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
    image, report = small("brain-pet", 64), []
    for counts in (2e4, 2e5, 2e6):
        scan = rk.simulate_pet(image, counts=counts)
        iterates: list[Array] = []
        rk.reconstruct(scan, "em", iterations=150, callback=iterates.append)
        quality = [rk.psnr(u, image) for u in iterates]
        means = (scan.scale * scan.forward(u) for u in iterates)
        stop = next((k for k, m in enumerate(means) if call(answer, scan.data, m, shape=())), -1)
        best = int(np.argmax(quality))
        report.append(quality[best] - quality[stop])
        if report[-1] > 1:
            when = "never stop" if stop < 0 else f"stop at iteration {stop + 1}"
            raise Wrong(
                f"At {counts:,.0f} counts you {when}, and the best is {best + 1}: "
                f"{report[-1]:.1f} dB better. Hint: a count's variance is its mean."
                " Leave out the lines that expect less than one count."
            )
    return f"You lose at most {max(report):.2f} dB against a stop that knows the truth."


def _own_pet(answer: Any) -> str:
    truth = small("phantom", 64)
    scan = rk.simulate_pet(truth, scale=1000)
    given = scan.data / scan.scale, scan.forward, scan.adjoint
    yours = call(answer, *given, shape=truth.shape, without=NO_SOLVER)
    hint = "take several of De Pierro's steps between two denoisings, and try another rho."
    return reach(31.5, yours, truth, scan.initial(), hint)


# fmt: off
EXERCISES = {
    "em step": _with_empty_line(function(
        lambda u, f, a, at: u / at(np.ones_like(f)) * at(f / (a(u) + 1e-12)),
        _tomography,
        {
            "Divide by the sensitivity, At(np.ones_like(f)).": lambda u, f, a, at: u * at(f / a(u)),
            "The ratio is upside down: it is measured over predicted.":
                lambda u, f, a, at: u / at(np.ones_like(f)) * at(a(u) / f),
            "That is the factor. Multiply u by it.":
                lambda u, f, a, at: at(f / a(u)) / at(np.ones_like(f)),
            "Take the ratio on each line first, and back-project that.":
                lambda u, f, a, at: u / at(np.ones_like(f)) * at(f) / at(a(u)),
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
            "Put the sensitivity alone below the line.":
                lambda u, f, a, at: u / (at(np.ones_like(f)) * at(f / a(u))),
        },
    )),
    "em from zero": prediction("c", {
        "a": "Look at the update again: what does it multiply?",
        "b": "The counts do ask for more there, but the update can only multiply.",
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
            "The constant term is −e, so the root holds b² + 4ρe.":
                lambda e, b, rho: _root(-e, b, rho),
            "Put 2 * rho in brackets.": lambda e, b, rho: _root(e, b, rho) * rho**2,
            "The root holds b² + 4ρe. You have lost a factor there.": [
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
