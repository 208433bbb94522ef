"""Answers that a student might give in lab 02."""

import numpy as np
import torch
from scipy import linalg

import recon_kit as rk
from recon_kit import parts


def soft(V, t):
    return np.sign(V) * np.maximum(abs(V) - t, 0)


def in_place(V, t):
    V[1:][abs(V[1:]) <= t] = 0
    return V


def hard_in_place(V, threshold):
    V[1:][np.abs(V[1:]) <= threshold] = 0
    return V


def hard_column(V, threshold):
    out = V * (np.abs(V) > threshold)
    out[:, 0] = V[:, 0]
    return out


def hard_signed(V, threshold):
    return np.vstack([V[:1], np.where(V[1:] > threshold, V[1:], 0)])


# fmt: off
WRONG = [
    ("soft threshold", lambda x, t: np.sign(x) * np.max(abs(x) - t, 0), "np.maximum"),
    ("soft threshold", lambda x, t: x * (abs(x) > t), "hard threshold"),
    ("soft threshold", lambda x, t: np.maximum(abs(x) - t, 0), "magnitude"),
    ("soft threshold", lambda x, t: np.sign(x) * (abs(x) - t), "stop at zero"),
    ("hard threshold", soft, "soft threshold"),
    ("hard threshold", lambda V, t: np.vstack([V[0], soft(V[1:], t)]), "soft threshold"),
    ("hard threshold", lambda V, t: np.where(abs(V) > t, V, 0), "Row 0"),
    ("hard threshold", in_place, "changes its input"),
    ("hard threshold", lambda V, t: V[1:], "shape"),
    ("hard threshold", lambda V, t: None, "returns nothing"),
    ("hard threshold", lambda V, t: V.nope, "AttributeError"),
    ("nearest orthogonal", lambda C: np.linalg.svd(C)[0] * np.linalg.svd(C)[2], "entry by entry"),
    ("nearest orthogonal", np.linalg.svd, "several things"),
    ("better shrinkage", lambda noisy, _: noisy, "started from"),
    ("better shrinkage", rk.denoise, "leave out rk.denoise"),
    ("better shrinkage", lambda x, s: parts.CompactMWCNN()(torch.tensor(x)[None, None], s), "No network"),
    ("soft threshold", lambda x, t: np.where(np.abs(x) > t, x - t, 0), "must move up"),  # negatives move outwards
    ("soft threshold", lambda x, t: np.sign(x) * max(np.abs(x) - t, 0), "take single numbers"),  # Python's max
    ("hard threshold", hard_in_place, "changes its input"),  # no copy
    ("hard threshold", hard_column, "first column"),  # keeps column 0, not row 0
    ("hard threshold", hard_signed, "negative coefficients"),  # no abs
    ("nearest orthogonal", lambda C: np.linalg.svd(C)[0] * np.linalg.svd(C)[2], "entry by entry"),  # * for @
    ("nearest orthogonal", lambda C: np.linalg.svd(C)[0] @ np.linalg.svd(C)[2].T, "already transposed"),  # transposes again
]
RIGHT = [
    ("soft threshold", lambda x, t: x - x.clip(-t, t)),
    ("hard threshold", lambda V, t: [V[0], *(torch.tensor(V[1:]).hardshrink(t).tolist())]),
    ("nearest orthogonal", lambda C: linalg.polar(C)[0]),
    ("soft threshold", lambda x, t: x - np.clip(x, -t, t)),
    ("hard threshold", lambda V, t: np.array([row if i == 0 else np.where(abs(row) > t, row, 0) for i, row in enumerate(V)])),
    ("nearest orthogonal", lambda C: linalg.polar(C)[0]),
]
# fmt: on
