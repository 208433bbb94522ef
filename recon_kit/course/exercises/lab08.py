"""Lab 08: joint PET-MRI."""

from typing import Any

import numpy as np

from recon_kit.arrays import Array
from recon_kit.course.judges import (
    NOTHING_OF_OURS,
    Exercise,
    Wrong,
    call,
    function,
    prediction,
    reach,
)
from recon_kit.papers.choi2018.experiments import simulated_images


def _inputs(rng: np.random.Generator) -> tuple[Array, Array, float]:
    return rng.normal(size=(2, 5, 30)), np.array([0.4, 1.7]), 0.6


def _keeping(V: Array, keep: Array) -> Array:
    return V * (keep | (np.arange(V.shape[1]) == 0)[:, None])


def _energy(V: Array, mu: Array) -> Array:
    return mu[:, None, None] * V**2


def _prior_inputs(rng: np.random.Generator) -> tuple[Array, Array, Any]:
    classes = rng.dirichlet(np.ones(3), (6, 7)).transpose(2, 0, 1)
    return rng.uniform(0, 3, (6, 7)), classes, lambda image: np.clip(image, -0.4, 0.6)


def _fit(image: Array, classes: Array) -> Array:
    matrix = classes.reshape(len(classes), -1).T
    return (matrix @ np.linalg.pinv(matrix) @ image.ravel()).reshape(image.shape)


def _with_amounts(image: Array, classes: Array, denoise: Any, divisors: Array) -> Array:
    """The guided prior, with each class fitted as if there were no others."""
    fit = np.tensordot((classes * image).sum((1, 2)) / divisors.sum((1, 2)), classes, 1)
    return fit + denoise(image - fit)


def _registration(answer: Any) -> str:
    images, rng = simulated_images(), np.random.default_rng(0)
    for contrast, shift in (("T1", (2, -3)), ("T2", (-4, 1)), ("PD", (0, 2))):
        pet, mri = (rng.normal(images[name], 0.03) for name in ("PET", contrast))
        found = call(answer, pet, np.roll(mri, shift, (0, 1)), shape=(2,))
        if np.abs(found + shift).max() < 0.5:
            raise Wrong("The sign is reversed: return how far the MR image has been moved.")
        if np.abs(found[::-1] - shift).max() < 0.5:
            raise Wrong("The two are swapped: return (down, across).")
        if not np.abs(found - shift).max() < 0.5:
            raise Wrong(
                f"For {contrast}, moved by {shift}, you give {tuple(found.tolist())}. Do you try"
                " every shift, and does your score still work when one contrast is reversed?"
            )
    return "You found all three shifts."


def _guided(answer: Any) -> str:
    images, rng = simulated_images(side=96), np.random.default_rng(1)
    noisy, mri = rng.normal(images["PET"], 0.25), rng.normal(images["T1"], 0.02)
    yours = call(answer, noisy, mri, shape=noisy.shape, without=NOTHING_OF_OURS)
    checklist = (
        "The weights come from differences in the clean MR image, and not in the PET image.",
        "You have tried several sizes of the neighbourhood, and several widths of the weights.",
        "The weights of each pixel add up to 1.",
    )
    return reach(25.5, yours, images["PET"], noisy, checklist=checklist)


# fmt: off
EXERCISES = {
    "guided prior": function(
        lambda u, c, D: _fit(u, c) + D(u - _fit(u, c)),
        _prior_inputs,
        {
            "This is the fit alone. Add the denoised remainder, which holds what only PET shows.":
                lambda u, c, _: _fit(u, c),
            "This is the denoised remainder alone. Add the fit back.":
                lambda u, c, D: D(u - _fit(u, c)),
            "Denoise the remainder, image − fit, and not the image or the fit.": [
                lambda u, c, D: _fit(u, c) + D(u),
                lambda u, c, D: D(_fit(u, c)) + u - _fit(u, c),
                lambda u, c, D: D(_fit(u, c)),
                lambda u, _, D: D(u),
            ],
            "The remainder's sign is reversed: it is image − fit.":
                lambda u, c, D: _fit(u, c) + D(_fit(u, c) - u),
            "The classes overlap, so fit all of them together, by least squares.": [
                lambda u, c, D: _with_amounts(u, c, D, c),
                lambda u, c, D: _with_amounts(u, c, D, c**2),
            ],
        },
    ),
    "joint threshold": function(
        lambda V, mu, lam: _keeping(V, _energy(V, mu).sum(0) >= 2 * lam),
        _inputs,
        {
            "You threshold each channel separately. Add their weighted squares first.":
                lambda V, mu, lam: _keeping(V, _energy(V, mu) >= 2 * lam),
            "Row 0 is the low-pass band, and must be kept whole.":
                lambda V, mu, lam: V * (_energy(V, mu).sum(0) >= 2 * lam),
            "The threshold is 2λ, since the quadratic terms have a factor of ½.":
                lambda V, mu, lam: _keeping(V, _energy(V, mu).sum(0) >= lam),
            "Weight each channel's square by its μ.":
                lambda V, _, lam: _keeping(V, (V**2).sum(0) >= 2 * lam),
            "Square each coefficient, and not its μ.":
                lambda V, mu, lam: _keeping(V, _energy(V, mu**2).sum(0) >= 2 * lam),
            "Square the coefficients: the rule adds their weighted squares.": [
                lambda V, mu, lam: _keeping(V, np.tensordot(mu, abs(V), 1) >= 2 * lam),
                lambda V, mu, lam: _keeping(V, np.tensordot(mu, V, 1) >= 2 * lam),
            ],
            "Square each channel first, and then add.":
                lambda V, mu, lam: _keeping(V, np.tensordot(mu, V, 1) ** 2 >= 2 * lam),
            "You keep the weak pairs, and should keep the strong ones.":
                lambda V, mu, lam: _keeping(V, _energy(V, mu).sum(0) < 2 * lam),
            "Add the two weighted squares, and test their sum. You test each by itself.": [
                lambda V, mu, lam: _keeping(V, (_energy(V, mu) >= 2 * lam).any(0)),
                lambda V, mu, lam: _keeping(V, (_energy(V, mu) >= 2 * lam).all(0)),
            ],
            "The two μ are swapped.":
                lambda V, mu, lam: _keeping(V, _energy(V, mu[::-1]).sum(0) >= 2 * lam),
            "V[0] is the whole first channel. The low-pass row of both is V[:, 0].":
                lambda V, mu, lam: np.stack([V[0], V[1] * (_energy(V, mu).sum(0) >= 2 * lam)]),
            "Compare the weighted sum of squares with 2λ itself, without a root.": [
                lambda V, mu, lam: _keeping(V, _energy(V, mu).sum(0) >= (2 * lam) ** 0.5),
                lambda V, mu, lam: _keeping(V, _energy(V, mu).sum(0) ** 0.5 >= 2 * lam),
            ],
        },
    ),
    "leak": prediction("b", {
        "a": "The scans share only which coefficients are kept. No value passes between them.",
        "b": "More PET coefficients are kept there, and they hold only the PET scan's noise.",
        "c": "The lesion changes which of the PET's coefficients are kept, so something changes.",
    }),
    "registration": Exercise(_registration),
    "guided denoiser": Exercise(_guided),
}
# fmt: on
