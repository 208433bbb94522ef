"""Answers that a student might give in lab 06."""

import numpy as np
from scipy import special

import recon_kit as rk

# fmt: off
WRONG = [
    ("noise from magnitude", lambda f: f[:30, :30].std(), "less than σ"),
    ("noise from magnitude", lambda f: f[:30, :30].mean(), "more than σ"),
    ("rician target", lambda f, a, s: f * special.i1(f * a / s**2) / special.i0(f * a / s**2), "overflow"),
    ("own rician", rk.denoise, "still grey"),
    ("rician target", lambda f, a, s: f * special.i1(f * a / s**2) / special.i0(f * a / s**2), "overflow"),  # overflows
    ("rician target", lambda f, a, s: f * special.i1e(f * a / s) / special.i0e(f * a / s), "Divide by σ²"),  # sigma not squared
    ("rician target", lambda f, a, s: special.i1e(f * a / s**2) / special.i0e(f * a / s**2), "ratio alone"),  # only the ratio
    ("noise from magnitude", lambda f: f[:25, :25].std(), "less than σ"),  # air taken as Gaussian
    ("own rician", lambda f, s: rk.denoise(f, s) - 1.25 * s, "times as bright"),  # takes the air's bias off everywhere
]
RIGHT = [
    ("own rician", lambda f, s: np.sqrt(np.maximum(rk.denoise(f, s) ** 2 - 1.5 * s * s, 0))),
    ("rician target", lambda f, a, s: f * special.ive(1, f * a / s**2) / special.ive(0, f * a / s**2)),
]
# fmt: on
