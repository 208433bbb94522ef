"""Answers that a student might give in lab 12."""

import numpy as np
import torch

from .shared import fourier, inverse

# fmt: off
WRONG = [
    ("unseen lesion", lambda spot, _: spot, "still sees"),
    ("unseen lesion", lambda spot, _: 0 * spot, "contrast is left"),
    ("kept contrast", lambda new, old, spot: np.sum((new - old) * spot) / np.sum(spot), "lesion's energy"),  # lesion not squared
    ("kept contrast", lambda new, old, spot: np.sum((new - old) @ spot) / np.sum(spot @ spot), "matrix product"),  # matrix products
    ("kept contrast", lambda new, old, spot: np.sum(np.abs(new - old) * spot) / np.sum(spot**2), "keep its sign"),  # abs of the response
    ("unseen lesion", lambda spot, mask: inverse(fourier(spot) * ~(mask | mask[::-1, ::-1])).real, "mirror the mask"),  # mirrors without the roll
]
RIGHT = [
    ("kept contrast", lambda i, h, spot: torch.tensor((i - h)[spot > 0].mean() / spot.max())),
    ("kept contrast", lambda new, old, spot: np.linalg.lstsq(spot.reshape(-1, 1), (new - old).ravel(), rcond=None)[0][0]),
]
# fmt: on
