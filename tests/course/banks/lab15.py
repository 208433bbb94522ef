"""Answers that a student might give in lab 15."""

import math

import numpy as np

import recon_kit as rk


def sampler(first=0.2, steps=24, added=1, noise_last=False):
    def draw(scan, noise, rng):
        u = scan.initial()
        for sigma in np.geomspace(first, noise, steps):
            z = rk.denoise(u + added * sigma * rng.normal(size=u.shape), sigma)
            u = scan.prox(z, (noise / sigma) ** 2)
        return u + 2 * noise * rng.normal(size=u.shape) if noise_last else u

    return draw


def by_counting(factors, alpha):
    enough = [x for x in factors if (factors <= x).sum() / (len(factors) + 1) >= 1 - alpha]
    return min(enough, default=math.inf)


def kth(factors, k):
    return sorted(factors)[k - 1] if k <= len(factors) else math.inf


# fmt: off
WRONG = [
    ("tweedie", lambda D, x, s: (x - D(x, s)) / s**2, "wrong sign"),
    ("tweedie", lambda D, x, s: (D(x, s) - x) / s, "variance"),
    ("stuck sampler", "b", "far more steps"),
    ("langevin step", lambda x, g, n, s, t, eta: x + eta * s * s * g + (2 * eta) ** 0.5 * s * n, "what is missing"),
    ("langevin step", lambda x, g, n, s, t, eta: x + eta * s * s * g + t * n, "still in x"),
    ("langevin step", lambda x, g, n, s, t, eta: x + eta * g + (t * t - (s - eta * s) ** 2) ** 0.5 * n, "η σ²"),
    ("conformal factor", lambda x, a: np.percentile(x, 100 - 100 * a), "too low"),
    ("conformal factor", lambda x, a: kth(x, math.ceil(len(x) * (1 - a))), "m + 1"),
    ("conformal factor", lambda x, a: kth(x, int((len(x) + 1) * (1 - a))), "round up"),
    ("conformal factor", lambda x, a: min(by_counting(x, a), max(x)), "np.inf"),
    ("own sampler", sampler(added=0), "are the same"),
    ("own sampler", sampler(noise_last=True), "End with the data step"),
    ("own sampler", sampler(first=0.01, steps=8), "let the level fall"),
]
RIGHT = [
    ("conformal factor", by_counting),
    ("own sampler", sampler(first=0.1, steps=20)),
    ("own sampler", sampler(first=0.5, steps=40)),
]
# fmt: on
