"""Answers that a student might give in lab 11."""

import numpy as np
from scipy import linalg

from .shared import fourier, inverse


def power(maps):
    return (abs(maps) ** 2).sum(0)


def maps_without_phase(kspace):
    window = np.pad(np.hanning(14), 57)
    blurred = np.abs(inverse(kspace * np.outer(window, window)))
    return (blurred / np.linalg.norm(blurred, axis=0)).astype(complex)


def sense_real(kspace, mask, maps):
    u = np.zeros(mask.shape)
    for _ in range(300):
        u -= 1.8 * np.sum(maps.conj() * inverse(mask * (fourier(maps * u) - kspace)), 0).real
    return u


# fmt: off
WRONG = [
    ("combine coils", lambda x, s: (s.conj() * x).sum(0), "adjoint alone"),
    ("combine coils", lambda x, s: (x / s).mean(0), "Add over the coils first"),
    ("own sensitivities", lambda k: np.full(k.shape, 8**-0.5), "their phase"),
    ("own sensitivities", np.ones_like, "sum to 1"),
    ("own sense", lambda k, m, s: sum(c.conj() * inverse(x) for c, x in zip(s, k, strict=True)), "started from"),
    ("g-factor", lambda S: np.sqrt(np.diag(linalg.inv(S.T @ S)) * np.diag(S.T @ S)).real, "conjugate transpose"),
    ("g-factor", lambda S: np.sqrt(np.diag(1 / (S.conj().T @ S)) * np.diag(S.conj().T @ S)), "whole matrix"),
    ("g-factor", lambda S: np.sqrt(np.diag(linalg.inv(S.conj().T @ S))), "under the root"),
    ("combine coils", lambda x, s: np.sum(s.conj() * x, 0) / np.sum(s**2, 0), "not the complex"),  # no abs below
    ("combine coils", lambda x, s: np.sum(s.conj() * x, 0) / np.sum(np.abs(s), 0) ** 2, "before you add"),  # squares after the sum
    ("own sensitivities", maps_without_phase, "their phase"),  # drops the coils' phases
    ("own sense", sense_real, "has a phase"),  # keeps lab 01's .real
]
RIGHT = [
    ("combine coils", lambda x, s: np.einsum("cij,cij->ij", s.conj(), x) / power(s)),
    ("g-factor", lambda S: linalg.norm(linalg.pinv(S), axis=1) * linalg.norm(S, axis=0)),
    ("combine coils", lambda x, s: np.einsum("cij,cij->ij", s.conj(), x) / np.linalg.norm(s, axis=0) ** 2),
]
# fmt: on
