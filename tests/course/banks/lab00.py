"""Answers that a student might give in lab 00."""

import numpy as np

# fmt: off
WRONG = [
    ("psnr", lambda a, b: -10 * np.log(np.mean((a - b) ** 2)), "natural logarithm"),
    ("psnr", lambda a, b: -10 * np.log10(np.mean(a - b) ** 2), "Square the errors"),
    ("psnr", lambda a, b: 20 * np.log10(255 / np.sqrt(np.mean((a - b) ** 2))), "not 255"),
    ("psnr", lambda a, b: "thirty", "number"),
    ("psnr", 30.0, "function itself"),
    ("better mask", lambda shape: np.ones(shape), "budget"),
    ("better mask", lambda shape: np.random.default_rng(0).random(shape) < 0.12, "of the middle"),
    ("psnr", lambda x, t: -20 * np.log10(np.mean((x - t) ** 2)), "20 goes with"),  # 20 with the squared error
    ("psnr", lambda x, t: -10 * np.log10(np.mean(x - t) ** 2), "Square the errors"),  # squares after the mean
    ("better mask", lambda shape: np.random.default_rng(0).random(shape) < 0.12, "of the middle"),  # uniform, ignores the centre
]
RIGHT = [
    ("psnr", lambda a, b: 20 * np.log10(a.size**0.5 / np.linalg.norm(a - b))),
    ("psnr", lambda x, t: 20 * np.log10(np.sqrt(x.size) / np.linalg.norm(x - t))),
]
# fmt: on
