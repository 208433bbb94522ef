"""Lab 02: tight frames."""

from typing import Any

import numpy as np

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import NOTHING_OF_OURS, Exercise, call, function, prediction, reach


def _soft(x: Array, t: float) -> Array:
    return np.sign(x) * np.maximum(abs(x) - t, 0)


def _keep_mean(rule: Any) -> Any:
    return lambda values, t: np.vstack([values[:1], rule(values[1:], t)])


def _hard(values: Array, threshold: float) -> Array:
    return values * (np.abs(values) > threshold)


def _polar(matrix: Array, transposed: bool = False) -> Array:
    left, _, right = np.linalg.svd(matrix)
    return left @ (right.T if transposed else right)


def _better_shrinkage(answer: Any) -> str:
    image, sigma = rk.example_image("head"), 0.08
    noisy = image + sigma * np.random.default_rng(0).standard_normal(image.shape, dtype=np.float32)

    def denoised(image: Array, sigma: float) -> Array:
        return call(answer, image, sigma, shape=image.shape, without=NOTHING_OF_OURS)

    repairs = {
        # With σ in place of σ², the factor is right only in units in which σ is 1.
        "Your denoiser passes only in units in which σ is 1. Wiener's factor needs σ², not σ.": (
            lambda: sigma * denoised(noisy / sigma, 1.0)
        ),
        "Your denoiser passes with a σ that is 30% larger, so your threshold is too low.": (
            lambda: denoised(noisy, 1.3 * sigma)
        ),
    }
    checklist = ["c comes from a denoised image.", "w multiplies the noisy image's coefficients."]
    return reach(32.65, denoised(noisy, sigma), image, noisy, repairs=repairs, checklist=checklist)


# fmt: off
EXERCISES = {
    "soft threshold": function(
        _soft,
        lambda rng: (rng.normal(size=12), rng.uniform(0.4, 0.8)),
        {
            "That is the hard threshold. The soft one also shrinks the other values by t.": _hard,
            "Negative values are lost. Shrink the magnitude, and keep the sign.":
                lambda x, t: np.maximum(x - t, 0),
            "Values smaller than t must stop at zero, and not cross it.":
                lambda x, t: x - t * np.sign(x),
            "Negative values must move up, towards zero.":
                [lambda x, t: (x - t) * (abs(x) > t), lambda x, t: x - t],
            "You move the values away from zero. Move them towards it.":
                lambda x, t: (x + t * np.sign(x)) * (abs(x) > t),
            "np.max finds an array's largest entry. To compare each entry with 0, use np.maximum.":
                lambda x, t: np.sign(x) * np.max(abs(x) - t),
            "That is what the threshold takes away. Subtract it from x.":
                lambda x, t: x.clip(-t, t),
            "That is the proximal step of t·z²/2, not of t·|z|.": lambda x, t: x / (1 + t),
        },
    ),
    "hard threshold": function(
        _keep_mean(_hard),
        lambda rng: (rng.normal(size=(6, 20)), rng.uniform(0.5, 1)),
        {
            "That is a soft threshold, which shrinks what it keeps. A hard one leaves it as it is.":
                [_keep_mean(_soft), _soft],
            "You lose the large negative coefficients. Compare np.abs(V) with the threshold.":
                _keep_mean(lambda v, t: v * (v > t)),
            "Row 0 holds the patches' means. Leave it unchanged.": _hard,
            "You keep the small coefficients, and should keep the large ones.":
                _keep_mean(lambda v, t: v - _hard(v, t)),
            "You leave the first column unchanged. The means are in row 0, V[0].":
                lambda v, t: np.hstack([v[:, :1], _hard(v[:, 1:], t)]),
            "You compare the square of V with the threshold. Compare np.abs(V).":
                _keep_mean(lambda v, t: v * (v**2 > t)),
            "The threshold is given as it is, so compare np.abs(V) with it directly.": [
                _keep_mean(lambda v, t: _hard(v, (2 * t) ** 0.5)),
                _keep_mean(lambda v, t: _hard(v, t / 2)),
            ],
            "You return which entries to keep. Multiply V by that.": [
                _keep_mean(lambda v, t: abs(v) > t), lambda v, t: abs(v) > t,
                lambda v, t: np.vstack([np.ones_like(v[:1]), abs(v[1:]) > t]),
            ],
            "The coefficients that you keep have lost their signs.":
                _keep_mean(lambda v, t: abs(_hard(v, t))),
            "You clip the large coefficients. Keep them, and zero the small ones.":
                _keep_mean(lambda v, t: v.clip(-t, t)),
            "Nothing has been set to zero.": lambda v, _: v,
        },
    ),
    "huge threshold": prediction("c", {
        "a": "One row of coefficients is never thresholded. What does it hold?",
        "b": "A patch starts at every pixel, and they are averaged, so no grid appears.",
        "c": "Only the patches' means are left, and averaging those is a blur.",
    }),
    "nearest orthogonal": function(
        _polar,
        lambda rng: (rng.normal(size=(5, 5)),),
        {
            "np.linalg.svd returns Y already transposed.": lambda c: _polar(c, transposed=True),
            "Leave the singular values out: with them, you only rebuild C.": lambda c: c,
            "QR gives an orthogonal matrix, but not the nearest.": lambda c: np.linalg.qr(c)[0],
            "* multiplies entry by entry. The matrix product is @.":
                lambda c: np.linalg.svd(c)[0] * np.linalg.svd(c)[2],
            "The factors are in the wrong order: X comes first.":
                lambda c: np.linalg.svd(c)[2] @ np.linalg.svd(c)[0],
            "That is one factor of the SVD alone. Multiply X by Yᵀ.":
                [lambda c: np.linalg.svd(c)[0], lambda c: np.linalg.svd(c)[2]],
            "X needs no transpose.": lambda c: np.linalg.svd(c)[0].T @ np.linalg.svd(c)[2],
            "Rows or columns of length 1 need not be orthogonal to each other.": [
                lambda c: c / np.linalg.norm(c, axis=0),
                lambda c: c / np.linalg.norm(c, axis=1)[:, None],
            ],
        },
    ),
    "better shrinkage": Exercise(_better_shrinkage),
}
# fmt: on
