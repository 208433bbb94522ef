"""Lab 14: a series in time."""

from typing import Any

import numpy as np
from scipy import ndimage

import recon_kit as rk
from recon_kit.arrays import Array
from recon_kit.course.judges import NO_SOLVER, Exercise, call, function, prediction, reach


def _own_series(answer: Any) -> str:
    truth = rk.example_series("perfusion", 12, 48) * np.exp(1j * np.linspace(0, 1, 48))
    masks = rk.cartesian_mask((48, 48), 4, frames=12)
    scans = rk.simulate_mri(truth, masks, noise=0.01)
    kspace, start = np.array([(scan.data, scan.initial()) for scan in scans]).swapaxes(0, 1)
    yours = call(answer, kspace, masks, shape=truth.shape, without=NO_SOLVER)
    hint = "start from view sharing, and denoise the planes through time at a falling level."
    return reach(36, yours, truth, start, hint)


def _series(rng: np.random.Generator) -> Array:
    return rng.normal(size=(4, 5, 6)) + 1j * rng.normal(size=(4, 5, 6))


def _views(rng: np.random.Generator) -> tuple[Array, Array, Array]:
    masks = rng.random((4, 5, 6)) < 0.35
    return masks * _series(rng), masks, 0.5 ** abs(np.arange(4)[:, None] - np.arange(4))


def _mean(kspace: Array, masks: Array, weights: Array) -> Array:
    return np.tensordot(weights, kspace, 1) / np.tensordot(weights, masks, 1).clip(1e-12)


def _shrunk(series: Array, change: Any, by_frame: bool = False) -> Array:
    U, values, VH = np.linalg.svd(series if by_frame else series.reshape(len(series), -1), False)
    return ((U * change(values)[..., None, :]) @ VH).reshape(series.shape)


# fmt: off
EXERCISES = {
    "same columns": prediction("b", {
        "a": "The average lacks the same columns as each frame, so it has the same aliasing.",
        "b": "The noise is new in each frame. The aliasing changes only if the mask does.",
        "c": "Each frame has its own noise, and the mean of 16 has a quarter as much.",
    }),
    "view sharing": function(
        lambda f, masks, w: np.where(masks, f, _mean(f, masks, w)),
        _views,
        {"Keep the samples that a frame measured itself.": _mean,
         "Divide by the weights of only those frames that measured the sample.":
            lambda f, masks, w: np.where(masks, f, _mean(f, np.ones(f.shape), w)),
         "Use the weights in both sums.": lambda f, m, w: np.where(m, f, _mean(f, m, w**0))},
    ),
    "low rank": function(
        lambda x, t: _shrunk(x, lambda s: (s - t).clip(0)),
        lambda rng: (_series(rng) * np.reshape([1, 0.7, 0.5, 0.1], (4, 1, 1)), 2.0),
        {"That is a hard threshold. Also subtract the threshold from the values that stay.":
            lambda x, t: _shrunk(x, lambda s: s * (s > t)),
         "A singular value must not fall below zero.": lambda x, t: _shrunk(x, lambda s: s - t),
         "You decompose each frame alone. First make one matrix, with a row for each frame.":
            lambda x, t: _shrunk(x, lambda s: (s - t).clip(0), by_frame=True)},
    ),
    "time planes": function(
        lambda D, x, sigma, axis: D(x.swapaxes(0, axis), sigma).swapaxes(0, axis),
        lambda rng: (lambda x, s: ndimage.gaussian_filter(x, (0, s, s)), _series(rng), 1.0,
                     int(rng.integers(1, 3))),
        {"You denoise the frames. Move the given axis to the front.": lambda D, x, s, _: D(x, s),
         "Move the axis back afterwards, so that time comes first again.": [
            lambda D, x, s, a: D(x.swapaxes(0, a), s), lambda D, x, s, a: D(np.rollaxis(x, a), s)],
         "The two kinds of plane are swapped. An x-t plane has one row, so axis 1 comes first.":
            lambda D, x, s, a: D(x.swapaxes(0, 3 - a), s).swapaxes(0, 3 - a)},
    ),
    "own series": Exercise(_own_series),
}
# fmt: on
