"""Answers that a student might give in lab 05."""

import numpy as np

import recon_kit as rk


def em_in_place(u, f, A, At):
    u *= At(f / (A(u) + 1e-12)) / At(np.ones_like(f))
    return u


def make_pet(spring_sign):
    def my_pet(f, A, At):
        sensitivity, rho = At(np.ones_like(f)), 0.1
        u = np.ones_like(sensitivity)
        for _ in range(20):
            u = u * At(f / (A(u) + 1e-12)) / sensitivity
        for _ in range(20):
            b = sensitivity + spring_sign * rho * rk.denoise(u, 15 / 255)
            for _ in range(5):
                e = u * At(f / (A(u) + 1e-12))
                u = (np.sqrt(b**2 + 4 * rho * e) - b) / (2 * rho)
        return rk.denoise(u, 15 / 255)

    return my_pet


# fmt: off
WRONG = [
    ("em step", lambda u, f, A, At: u * At(f) / At(A(u)), "on each line first"),
    ("stopping rule", lambda n, m: np.mean(((n - m) ** 2 / m)[m > 1]) > 1, "reversed"),
    ("em step", lambda u, f, A, At: u * At(f / A(u)), "sensitivity"),
    ("em step", lambda u, f, A, At: u / At(f * 0 + 1) * At(f - A(u)), "not their difference"),
    ("stopping rule", lambda *_: True, "stop at iteration 1,"),
    ("stopping rule", lambda *_: False, "never stop"),
    ("de pierro", lambda e, b, r: (np.sqrt(b * b + 4 * r * e) - b) / r, "2 times"),
    ("de pierro", lambda e, b, r: (np.sqrt(b * b - 4 * r * e) - b) / (2 * r), "constant term"),
    ("em step", lambda u, f, A, At: u / At(np.ones_like(f)) * At(f) / At(A(u) + 1e-12), "on each line first"),  # divides after back-projecting
    ("em step", lambda u, f, A, At: u / At(np.ones_like(f)) * At(f / A(u) + 1e-12), "0/0"),  # 1e-12 outside the bracket
    ("em step", em_in_place, "changes its input"),  # overwrites u, though a new image is asked for
    ("de pierro", lambda e, b, rho: (-b + np.sqrt(b**2 + 4 * rho * e)) / 2 * rho, "in brackets"),  # no brackets round 2 rho
    ("de pierro", lambda e, b, rho: (-b + np.sqrt(b**2 - 4 * rho * e)) / (2 * rho), "constant term"),  # constant term +e
    ("stopping rule", lambda n, m: np.mean((n - m) ** 2 / (m + 1e-12)) < 1, "less than one count"),  # counts the empty lines too
    ("own pet", make_pet(1), "signs in b"),  # b = sensitivity + rho a
]
RIGHT = [
    ("de pierro", lambda e, b, r: 2 * e / (b + np.sqrt(b * b + 4 * r * e))),
    ("em step", lambda u, f, A, At: u - u / At(np.ones(f.shape)) * At(1 - f / (A(u) + 1e-12))),
    ("de pierro", lambda e, b, rho: np.hypot(b / (2 * rho), np.sqrt(e / rho)) - b / (2 * rho)),
    ("own pet", make_pet(-1)),
]
# fmt: on
