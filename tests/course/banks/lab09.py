"""Answers that a student might give in lab 09."""

import numpy as np

import recon_kit as rk

# fmt: off
WRONG = [
    ("noise ball", lambda z, r: z * r / np.linalg.norm(z), "must stay"),
    ("noise ball", lambda z, r: z * np.minimum(1, r / abs(z)), "whole array"),
    ("own denoiser", lambda image, _: image, "keeps edges"),
    ("own denoiser", rk.denoise, "leave out rk.denoise"),
    ("own admm", lambda y, A, At, _: At(y), "started from"),
    ("noise ball", lambda z, r: z * min(1, r / np.linalg.norm(z, 2)), "largest singular"),  # a matrix's 2-norm is spectral
    ("noise ball", lambda z, r: z if np.linalg.norm(z) <= r else z / np.linalg.norm(z), "ball's surface"),  # shortens to 1
    ("noise ball", lambda z, r: z * min(1, r / np.sqrt(np.sum(z**2))), "abs(z)**2"),  # complex squares without abs
]
RIGHT = [
    ("noise ball", lambda z, r: z / max(1, np.sqrt(np.vdot(z, z).real) / r)),
]
# fmt: on
