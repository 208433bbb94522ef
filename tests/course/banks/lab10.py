"""Answers that a student might give in lab 10."""

import numpy as np


def make_refiner(apply_to_new):
    def neighbours(image):
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(image, 3, "wrap"), (7, 7))
        return windows.reshape(-1, 49)

    def learn_and_refine(rough, truth, new):
        weights = np.linalg.lstsq(neighbours(rough), truth.ravel(), rcond=None)[0]
        return (neighbours(new if apply_to_new else rough) @ weights).reshape(new.shape)

    return learn_and_refine


# fmt: off
WRONG = [
    ("consensus", lambda f, z, b, rho: (f + rho * (z + b)) / (1 + rho), "not z + b"),
    ("own refiner", lambda _rough, _truth, new: new, "started from"),
    ("consensus", lambda x, z, b, rho: (x + rho * (z + b)) / (1 + rho), "not z + b"),  # sign of b
    ("consensus", lambda x, z, b, rho: (x + rho * z - b) / (1 + rho), "all of z − b"),  # b outside the bracket
    ("own refiner", make_refiner(False), "training image"),  # refines the training image
]
RIGHT = [
    ("consensus", lambda x, z, b, rho: x + rho / (1 + rho) * (z - b - x)),
    ("own refiner", make_refiner(True)),
]
# fmt: on
