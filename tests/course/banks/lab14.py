"""Answers that a student might give in lab 14."""

import numpy as np
import torch

from recon_kit import parts

from .shared import fourier, inverse


def by_loops(kspace, masks, weights):
    filled = kspace.copy()
    for t, row, col in np.argwhere(~masks & masks.any(0)):
        seen = masks[:, row, col]
        filled[t, row, col] = np.average(kspace[seen, row, col], weights=weights[t, seen])
    return filled


def over_time(weights, series):
    return np.einsum("ts,syx->tyx", weights, series)


def by_eigenvectors(series, threshold, gain=lambda values, t: np.maximum(1 - t / values, 0)):
    power, curves = np.linalg.eigh(np.einsum("tyx,syx->ts", series, series.conj()))
    return over_time(curves * gain(np.sqrt(power), threshold) @ curves.conj().T, series)


def each_frame(series, threshold):
    U, values, VH = np.linalg.svd(series, full_matrices=False)
    return U * np.maximum(values - threshold, 0)[:, None] @ VH


def plug_and_play(axes=(1, 2), iterations=12, momentum=0.7, first=0.05):
    def reconstruction(kspace, masks):
        network = parts.TorchDenoiser().requires_grad_(False)
        u = last = inverse(by_loops(kspace, masks, 0.4 ** abs(np.subtract.outer(*[range(12)] * 2))))
        for k, sigma in enumerate(np.geomspace(first, 0.01, iterations)):
            planes = torch.tensor(np.moveaxis(u, axes[k % 2], 0))
            z = np.moveaxis(network(planes, sigma).numpy(), 0, axes[k % 2])
            u, last = inverse(np.where(masks, kspace, fourier(z + momentum * (z - last)))), z
        return u

    return reconstruction


# fmt: off
WRONG = [
    ("same columns", "a", "same aliasing"),
    ("view sharing", lambda f, m, w: over_time(w, f) / (over_time(w, m) + 1e-9), "measured itself"),
    ("view sharing", lambda f, m, w: f + ~m * over_time(w / w.sum(1)[:, None], f), "only those frames"),
    ("view sharing", lambda f, m, w: np.where(m, f, over_time(w, f) / over_time(w, m)), "NaN"),
    ("low rank", lambda x, t: by_eigenvectors(x, t, np.greater), "hard threshold"),
    ("low rank", lambda x, t: by_eigenvectors(x, t, lambda s, t: 1 - t / s), "below zero"),
    ("low rank", each_frame, "each frame alone"),
    ("time planes", lambda D, x, s, axis: D(x, s), "denoise the frames"),
    ("time planes", lambda D, x, s, axis: D(np.moveaxis(x, axis, 0), s), "axis back"),
    ("own series", plug_and_play(iterations=0), "planes through time"),
    ("own series", plug_and_play(axes=(0, 0)), "planes through time"),
]
RIGHT = [
    ("view sharing", by_loops),
    ("low rank", by_eigenvectors),
    ("time planes", lambda D, x, s, axis: np.moveaxis(D(np.moveaxis(x, axis, 0), s), 0, axis)),
    ("own series", plug_and_play()),
    ("own series", plug_and_play(iterations=30, momentum=0)),
]
# fmt: on
