"""Registered PET and MR images of real people, simulated from their label maps."""

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.data.synthetic import random_field
from recon_kit.data.uptake import CORTEX, DEEP_GREY, LABELS, WHITE, brain_uptake, head_labels

WEIGHTINGS = ("PD", "T1", "T2")
# Each tissue's labels, and its brightness in the three weightings. Other labels are muscle.
TISSUES = {
    (0, 515): (0, 0, 0),  # air and hard bone
    WHITE: (0.26, 0.55, 0.2),
    CORTEX + DEEP_GREY: (0.4, 0.32, 0.36),
    (4, 5, 14, 15, 24, 43, 44, 506): (0.16, 0.05, 1.0),  # fluid, and the eyes
    (511,): (0.85, 1.0, 0.5),  # the skin and its fat
    (516,): (0.45, 0.7, 0.35),  # marrow
}
MUSCLE = (0.12, 0.2, 0.1)
# With this fraction of the brightness, DDTF's MRI error on the validation person is the paper's.
TEXTURE = 0.08
PIXEL = 0.86  # mm, about as in the paper's images


def labelled_heads(split: str) -> dict[str, dict[str, Array]]:
    """For each person, the PET, PD, T1 and T2 images of one slice, in [0, 1].

    All have the same sharp edges. Each has texture of its own, so none fully determines another.
    """
    heads = {}
    for person, slices in head_labels(split).items():
        labels, rng = slices[3 * len(slices) // 5], np.random.default_rng(int(person))
        uptake = brain_uptake(labels, outside=0.05) * np.exp(0.1 * random_field(rng, 8))
        images = {"PET": uptake}
        brightness = np.tile(MUSCLE, (LABELS, 1))
        for numbers, values in TISSUES.items():
            brightness[list(numbers)] = values
        for name, values in zip(WEIGHTINGS, brightness.T, strict=True):
            images[name] = values[labels] * np.exp(TEXTURE * random_field(rng, 0.7))
        centre = np.array(ndimage.center_of_mass(labels > 0))
        heads[person] = {name: _filling_the_view(image, centre) for name, image in images.items()}
    return heads


def _filling_the_view(image: Array, centre: Array) -> Array:
    offset = centre - PIXEL * np.array(image.shape) / 2
    enlarged = ndimage.affine_transform(image, [PIXEL, PIXEL], offset, order=1)
    return (enlarged / np.percentile(enlarged, 99.5)).clip(0, 1).astype(np.float32)
