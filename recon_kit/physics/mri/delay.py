"""A radial scan's gradient delay, which shifts each spoke away from its nominal path.

A spoke with the direction n is shifted by S·n, where S is a symmetric 2×2 matrix (Peters et al.
2003). Near the centre of k-space the spokes overlap, so only the right S makes them agree.
"""

import numpy as np
from scipy import linalg, optimize

from recon_kit.arrays import Array

RADIUS = 2.5  # of the central region, in cycles per image
MOST_SAMPLES = 300  # in that region
WIDTH = 1.5  # The body may be this much wider than the image.
GAIN = 0.6  # A delay is used if it leaves at most this fraction of the squared residual.


def gradient_shifts(samples: Array, trajectory: Array, shape: tuple[int, int]) -> Array:
    """What to add to the (..., 2) trajectory of (coils, ...) samples; 0 without a clear delay."""
    cycles, shifts = trajectory.reshape(-1, 2) * np.array(shape, float), np.zeros(trajectory.shape)
    spokes, values = _spokes(cycles, trajectory.shape[:-1]), samples.reshape(-1, len(cycles))
    if spokes is None or not values.any():
        return shifts
    directions = cycles[spokes[:, -1]] - cycles[spokes[:, 0]]
    normals = np.empty_like(cycles)
    normals[spokes] = (directions / np.linalg.norm(directions, axis=1, keepdims=True))[:, None]
    radii, values = (cycles * normals).sum(1), values / np.abs(values).max()
    peaks = np.take_along_axis(spokes, np.linalg.norm(values, axis=0)[spokes].argmax(1)[:, None], 1)
    guess = -float(np.median(radii[peaks]))
    is_central = np.abs(radii[spokes] + guess) <= RADIUS
    most = max(len(spokes) * MOST_SAMPLES // max(is_central.sum(), 1), 1)
    some = np.unique(np.linspace(0, len(spokes) - 1, most).astype(int))
    used = spokes[some][is_central[some]]
    if len(used) < 40:
        return shifts
    data = np.vstack([values[:, used].real, values[:, used].imag]).T.astype(float)

    def moves(delay: Array) -> Array:
        return normals @ np.array([[delay[0], delay[2]], [delay[2], delay[1]]])

    def residual(delay: Array) -> Array:
        """The part of the data that no image of the allowed width explains."""
        points = WIDTH * (cycles + moves(delay))[used]
        gram = np.prod([np.sinc(axis[:, None] - axis) for axis in points.T], axis=0)
        return linalg.solve(gram + 1e-3 * np.eye(len(used)), data, assume_a="pos").ravel()

    starts = [np.array([each, each, 0]) for each in guess + np.array([-0.5, 0, 0.5])]
    start = min(starts, key=lambda each: np.square(residual(each)).sum())
    fit = optimize.least_squares(
        lambda x: residual(start + x - 1), np.ones(3), ftol=1e-3, max_nfev=10
    )
    gain = GAIN ** max(150 / len(used), 1)  # Few samples can fit a wrong delay by chance.
    if 2 * fit.cost > gain * np.square(residual(np.zeros(3))).sum():
        return shifts
    return (moves(start + fit.x - 1) / shape).reshape(trajectory.shape)


def _spokes(cycles: Array, places: tuple[int, ...]) -> Array | None:
    """The samples' indices as (spokes, samples), if they lie on lines through the centre."""
    indices, steps = np.arange(len(cycles)), np.diff(cycles, axis=0)
    orders = [np.moveaxis(indices.reshape(places), axis, -1) for axis in range(len(places))]
    # In a flat list, the first spoke ends where the step changes.
    length = 1 + np.argmax(np.r_[np.abs(steps - steps[:1]).max(1) > 0.01, True])
    if len(cycles) % length == 0:
        orders.append(indices.reshape(-1, length))
    for order in (each.reshape(-1, each.shape[-1]) for each in orders):
        points = cycles[order] @ [1, 1j]
        span = points[:, -1:] - points[:, :1]
        if min(order.shape) >= 8 and np.abs(span).min() > 2 * RADIUS:
            distances = (points * span.conj()).imag / np.abs(span)
            if np.abs(distances).max() < 0.02:
                return order
    return None
