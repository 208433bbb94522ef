"""Synthetic anatomy, for more variety than the few public subjects give."""

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.data.builtin import SIDE, TRAINING_SLICES, tissue_maps


def synthetic_brain(rng: np.random.Generator) -> Array:
    """An MR image of a random head, with a random contrast, sharpness and texture."""
    fluid, grey, white = np.sort(rng.uniform([0, 0.35, 0.6], [0.3, 0.65, 1]))
    if rng.random() < 0.4:  # a contrast other than T1
        fluid, grey, white = rng.uniform(0, 1, 3)
    scalp = rng.uniform([0.1, 0, 0.5, 0.2], [0.4, 0.15, 1, 0.6]) * (rng.random() < 0.75)
    image = np.tensordot([fluid, grey, white, *scalp, 0], _random_head(rng, 0.9, 1.35), 1)
    image *= 1 + 0.05 * random_field(rng, 30) + rng.uniform(0, 0.03) * random_field(rng, 0.6)
    return _blurred_and_scaled(image, rng.uniform(0, 0.7))


def synthetic_pet(rng: np.random.Generator) -> Array:
    """Tracer uptake in a random head, with the blur and the noise of a clinical PET image."""
    uptake = rng.uniform([0, 0.4, 0.2, 0, 0, 0, 0, 0], [0.15, 1, 0.8, 0.3, 0.2, 0.5, 0.4, 0])
    image = np.tensordot(uptake, _random_head(rng, 0.55, 1.2), 1)
    image = _blurred_and_scaled(image * np.exp(0.15 * random_field(rng, 10)), rng.uniform(0.6, 2.5))
    noise = rng.uniform(0.1, 0.3) ** 2 * random_field(rng, rng.uniform(0.8, 2.2))
    return _blurred_and_scaled(image + np.sqrt(image) * noise, 0)


def _random_head(rng: np.random.Generator, min_zoom: float, max_zoom: float) -> Array:
    """A warped template slice, as the fractions of three tissues, four layers of scalp, and air."""
    maps = tissue_maps(rng.choice(TRAINING_SLICES))
    inside = ndimage.binary_fill_holes(maps.sum(0) > 0)
    depth = ndimage.distance_transform_edt(~inside) + 1.2 * random_field(rng, 5)
    edges = np.cumsum(rng.uniform([0, 3, 1.5, 1.5], [3, 8, 5, 4]))
    shells = [(np.digitize(depth, edges) == layer) & ~inside for layer in range(4)]
    layers = np.concatenate(
        [maps, ndimage.gaussian_filter(np.array(shells, np.float32), (0, 0.6, 0.6))]
    )
    layers = np.concatenate([layers, np.clip(1 - layers.sum(0, keepdims=True), 0, 1)])

    zoom = rng.uniform(min_zoom, max_zoom) * np.array([1, rng.uniform(1, 1.2)])[:, None, None]
    where = (np.indices((SIDE, SIDE)) - SIDE / 2) / zoom + SIDE / 2
    where += [2.5 * random_field(rng, 12) + 0.7 * random_field(rng, 3) for _ in range(2)]
    layers = np.stack([ndimage.map_coordinates(m, where, order=1, mode="nearest") for m in layers])
    layers **= rng.uniform(1, 3)  # a template is an average, and blurrier than any one brain
    return layers / (layers.sum(0) + 1e-6)


def synthetic_shapes(rng: np.random.Generator) -> Array:
    """Overlapping ellipses of every size, from organs down to small lesions."""
    down, across = np.indices((SIDE, SIDE)) - SIDE / 2
    if rng.random() < 0.5:
        down, across = down + 3 * random_field(rng, 10), across + 3 * random_field(rng, 10)
    image = np.zeros((SIDE, SIDE))
    for size in np.geomspace(110, 1.5, rng.integers(15, 60)):
        row, col = rng.uniform(-1, 1, 2) * min(115 - size, 80)
        rotated = (down - row + 1j * (across - col)) * np.exp(1j * rng.uniform(0, np.pi))
        inside = np.hypot(rotated.real, rotated.imag / rng.uniform(0.4, 1)) < size
        image[inside] = rng.uniform(0, 1)
    return _blurred_and_scaled(image, rng.uniform(0, 1))


def random_field(rng: np.random.Generator, width: float, side: int = SIDE) -> Array:
    """Smooth noise of unit variance, with features about ``width`` pixels wide."""
    spectrum = np.fft.rfft2(rng.standard_normal((side, side)))
    field = np.fft.irfft2(ndimage.fourier_gaussian(spectrum, width, n=side), (side, side))
    return (field - field.mean()) / (field.std() + 1e-12)


def _blurred_and_scaled(image: Array, blur: float) -> Array:
    image = ndimage.gaussian_filter(np.maximum(image, 0), blur)
    return (image / image.max()).astype(np.float32)
