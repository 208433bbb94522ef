"""Simulated series in time, for lessons and tests that download nothing."""

import numpy as np
from scipy import ndimage, special

from recon_kit.arrays import Array, check_count
from recon_kit.data.builtin import LESSON_SLICES, tissue_maps
from recon_kit.data.public import resized

SERIES = ("cine", "perfusion", "brain-pet")


def example_series(name: str = "cine", frames: int = 16, side: int = 64) -> Array:
    """A simulated series (frames, side, side) in [0, 1].

    ``"cine"`` is one beat of a heart, and ``"perfusion"`` the passage of a contrast agent through
    it, with breathing. ``"brain-pet"`` is a tracer's uptake in a brain, with an early vessel.

    >>> example_series("cine", frames=12, side=48).shape
    (12, 48, 48)
    """
    if name not in SERIES:
        raise ValueError(f"Unknown example series {name!r}. Choose from: {', '.join(SERIES)}.")
    times = np.arange(check_count(frames, "frames")) / frames
    side = check_count(side, "side", least=8)
    if name == "brain-pet":
        series = _tracer_in_brain(times, side)
    elif name == "cine":
        series = np.stack([_chest(side, np.sin(np.pi * time**0.8) ** 2) for time in times])
    else:
        right, left, wall = (_bolus(times, *each) for each in ((0, 0.15), (0.1, 0.2), (0.2, 0.5)))
        brightness = np.stack([0.15 + 0.8 * right, 0.15 + 0.7 * left, 0.12 + 0.25 * wall], 1)
        breaths = 0.02 * np.sin(5 * np.pi * times)
        pairs = zip(breaths, brightness, strict=True)
        series = np.stack([_chest(side, 0.3, breath, *each) for breath, each in pairs])
    return (series / series.max()).astype(np.float32)


def _chest(
    side: int,
    contraction: float,
    breath: float = 0.0,
    right: float = 0.8,
    left: float = 0.9,
    wall: float = 0.25,
) -> Array:
    """A short-axis view, with the brightness of the two ventricles' blood and of their wall."""
    down, across = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    image = np.zeros((side, side))

    def paint(value: float, row: float, col: float, height: float, width: float) -> None:
        radius = np.hypot((down - row) / height, (across - col) / width)
        inside = special.expit((1 - radius) * min(height, width) * side * 1.5)
        image[...] += inside * (value - image)

    paint(0.6, 0, 0, 0.82, 0.92)  # fat under the skin
    paint(0.3, 0, 0, 0.75, 0.85)  # muscle
    paint(0.05, 0.02, -0.42, 0.5, 0.33)  # the lungs
    paint(0.05, 0.05, 0.45, 0.48, 0.3)
    paint(0.45, 0.6, 0, 0.11, 0.13)  # a vertebra
    paint(left, 0.4, 0.16, 0.07, 0.07)  # the aorta
    row, outer, inner = breath - 0.12, 0.34 - 0.04 * contraction, 0.25 - 0.11 * contraction
    paint(wall, row - 0.03, -0.16, outer + 0.02, outer - 0.02)
    paint(right, row - 0.03, -0.15, outer - 0.02 - 0.05 * contraction, inner + 0.03)
    paint(wall, row, 0.12, outer, outer)
    paint(left, row, 0.12, inner, inner)
    for sign in (-1, 1):  # the papillary muscles
        paint(wall, row + 0.5 * sign * inner, 0.12 + 0.5 * inner, 0.045, 0.045)
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=image.shape), side / 64)
    return image * (1 + 0.07 * texture / texture.std())


def _bolus(times: Array, arrival: float, rise: float) -> Array:
    """A gamma variate that peaks at 1, so long after its ``arrival``."""
    scaled = np.maximum(times - arrival, 0) / rise
    return scaled**2 * np.exp(2 * (1 - scaled))


def _tracer_in_brain(times: Array, side: int) -> Array:
    """Grey matter takes the tracer up quickly and loses it again, and white matter slowly."""
    times = times + 0.5 / len(times)
    _, grey, white = (resized(each, (side, side)) for each in tissue_maps(LESSON_SLICES[6]))
    down, across = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    vessel = np.exp(-((np.hypot(down - 0.74, across) / 0.05) ** 2))
    in_grey, in_white = np.exp(-times) - np.exp(-8 * times), 0.35 * (1 - np.exp(-2 * times))
    curves = np.stack([in_grey, in_white, _bolus(times, 0, 0.08) + 0.1], 1)
    return np.tensordot(curves, np.stack([grey, white, vessel]), 1).clip(0)
