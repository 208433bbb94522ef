"""Answers that a student might give in lab 08."""

import numpy as np
from scipy import linalg, ndimage


def class_fit(image, classes):
    amounts = linalg.lstsq(np.stack([each.ravel() for each in classes], 1), image.ravel())[0]
    return np.tensordot(amounts, classes, 1)


def keep_where(V, keep):
    keep[..., 0, :] = True
    return V * keep


def make_registration(sign):
    def find_shift(pet, mri):
        edges, moved = (np.hypot(*np.gradient(ndimage.gaussian_filter(x, 1))) for x in (pet, mri))
        shifts = [(i, j) for i in range(-4, 5) for j in range(-4, 5)]
        return max(shifts, key=lambda s: np.sum(edges * np.roll(moved, sign * np.array(s), (0, 1))))

    return find_shift


def make_guided(normalise):
    def guided_denoiser(noisy_pet, mri):
        total = weights = 0
        for i, j in np.ndindex(7, 7):
            shift = (i - 3, j - 3)
            weight = np.exp(-((np.roll(mri, shift, (0, 1)) - mri) ** 2) / (2 * 0.12**2))
            total, weights = total + weight * np.roll(noisy_pet, shift, (0, 1)), weights + weight
        return total / (weights if normalise else 49)

    return guided_denoiser


# fmt: off
WRONG = [
    ("joint threshold", lambda V, mu, lam: V * (np.tensordot(mu, V**2, 1) > 2 * lam), "Row 0"),
    ("guided prior", lambda u, c, _: class_fit(u, c), "fit alone"),
    ("guided prior", lambda u, c, D: D(u - class_fit(u, c)), "Add the fit back"),
    ("guided prior", lambda u, c, D: class_fit(u, c) + D(u), "Denoise the remainder"),
    ("guided prior", lambda u, c, D: class_fit(u, c) + D(class_fit(u, c) - u), "sign is reversed"),
    ("guided prior", lambda u, c, D: (m := sum(k * np.average(u, weights=k) for k in c)) + D(u - m), "overlap"),
    ("registration", lambda *_: (-2, 3), "sign"),
    ("registration", lambda *_: (-3, 2), "swapped"),
    ("guided denoiser", lambda pet, _: ndimage.gaussian_filter(pet, 1.7), "clean MR image"),
    ("joint threshold", lambda V, mu, lam: keep_where(V, (mu[0] * V[0]) ** 2 + (mu[1] * V[1]) ** 2 >= 2 * lam), "not its μ"),  # squares mu too
    ("joint threshold", lambda V, mu, lam: keep_where(V, (mu[0] * V[0] ** 2 >= 2 * lam) | (mu[1] * V[1] ** 2 >= 2 * lam)), "each by itself"),  # "either" as an or
    ("registration", make_registration(1), "sign is reversed"),  # returns the shift that undoes the move
    ("guided denoiser", make_guided(False), "times as bright"),  # divides by 49, not by the weights
]
RIGHT = [
    ("joint threshold", lambda V, mu, lam: keep_where(V, np.tensordot(mu, V**2, 1) / 2 >= lam)),
    ("guided denoiser", make_guided(True)),
]
# fmt: on
