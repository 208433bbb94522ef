"""Tracer uptake to train on: real heads' label maps, and generated bodies, with lesions."""

from functools import cache

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.data.people import files_by_person
from recon_kit.data.public import public_images
from recon_kit.data.synthetic import random_field

# FreeSurfer's numbers. All that lies outside the brain is numbered from 502.
WHITE, CORTEX = (2, 41, 7, 46, 16, 28, 60), (3, 42, 8, 47)
DEEP_GREY = (10, 11, 12, 13, 17, 18, 26, 58, *range(49, 55))
FIRST_OUTSIDE, LABELS = 502, 600


@cache
def head_labels(split: str) -> dict[str, Array]:
    """Each person's axial slices through the brain, (slices, 256, 256) at 1 mm, from below."""
    import nibabel

    heads = {}
    for person, (file,) in files_by_person("head-labels", split).items():
        volume = nibabel.as_closest_canonical(nibabel.Nifti1Image.from_filename(file))
        slices = np.rot90(np.asarray(volume.dataobj).astype(np.int16)).transpose(2, 0, 1)
        heads[person] = slices[np.isin(slices, CORTEX).sum((1, 2)) > 2000]
    return heads


def brain_uptake(
    labels: Array, white: float = 0.25, deep_grey: float = 1.0, outside: float | Array = 0.1
) -> Array:
    """Uptake of 1 in the cortex and none in fluid. The defaults are typical of FDG."""
    values = np.zeros(LABELS, np.float32)
    values[list(WHITE)], values[list(CORTEX)], values[list(DEEP_GREY)] = white, 1, deep_grey
    values[FIRST_OUTSIDE:] = outside
    return values[labels]


def random_brain_uptake(rng: np.random.Generator) -> Array:
    """A training person's brain, with any tracer's contrast and pixels of 0.9 to 3 mm."""
    labels = _random_slice(rng)
    white = rng.uniform(0.15, 0.45) if rng.random() < 0.8 else rng.uniform(0.5, 2)
    image = brain_uptake(labels, white, rng.uniform(0.7, 1.3), rng.uniform(0, 0.25))
    image *= np.exp(rng.uniform(0, 0.15) * random_field(rng, rng.uniform(8, 30)))
    _add_lesions(image, np.isin(labels, WHITE + CORTEX), int(rng.integers(9)), (2, 9), rng)
    return _as_pixels(image, np.exp(rng.uniform(np.log(0.9), np.log(3))), rng)


def random_measured_brain(rng: np.random.Generator) -> Array:
    """A measured brain in pixels of 1 to 2.4 mm. Some get lesions, and some a scanner's grain."""
    slices = _measured_brains()
    image = slices[rng.integers(len(slices))].copy()
    if rng.random() < 0.25:
        _add_lesions(image, image > 0.2 * image.max(), int(rng.integers(4)), (3, 8), rng)
    if rng.random() < 0.4:
        image += rng.uniform(0.01, 0.07) * np.sqrt(image) * random_field(rng, rng.uniform(1, 2.5))
    return _as_pixels(image.clip(0), rng.uniform(1, 2.4), rng)


def random_mr_head(rng: np.random.Generator) -> Array:
    """The same heads with an MR image's contrast, in which the scalp has layers."""
    outside = rng.uniform(0, 1.2, LABELS - FIRST_OUTSIDE) ** 2
    image = brain_uptake(_random_slice(rng), rng.uniform(1.15, 1.7), rng.uniform(1, 1.3), outside)
    image = _as_pixels(image + 0.3 * (image == 0) * ndimage.binary_fill_holes(image), 0.9, rng)
    grain = rng.uniform(0, 0.025) * rng.standard_normal(image.shape)
    return np.abs(image + grain * (image > 0)).astype(np.float32)


def random_body_uptake(rng: np.random.Generator) -> Array:
    """A trunk with a few organs and lesions. Most have no texture, as in a water phantom."""
    where = np.indices((256, 256)) - 127.5
    if rng.random() < 0.6:
        where += rng.uniform(0, 6) * np.array([random_field(rng, 20) for _ in range(2)])
    body = np.hypot(*(where / rng.uniform(70, 124, (2, 1, 1)))) < 1
    image = body.astype(np.float32)
    for size in np.sort(rng.uniform(8, 55, rng.integers(7)))[::-1]:
        centre, angle = rng.uniform(-70, 70, 2), rng.uniform(0, np.pi)
        turned = (where[0] - centre[0] + 1j * (where[1] - centre[1])) * np.exp(1j * angle)
        organ = np.hypot(turned.real, turned.imag / rng.uniform(0.4, 1)) < size
        if rng.random() < 0.15:  # a wall, as of the heart
            organ &= ~ndimage.binary_erosion(organ, iterations=rng.integers(3, 9))
        image[organ & body] = rng.choice([0, rng.uniform(0.1, 1), rng.uniform(1, 4)])
    if rng.random() < 0.35:
        image *= np.exp(rng.uniform(0, 0.25) * random_field(rng, 2 ** rng.uniform(1.5, 5.3)))
    _add_lesions(image, body, int(rng.integers(16)), (1.6, 11), rng)
    return _as_pixels(image, rng.uniform(1, 2.2), rng)


@cache
def _measured_brains() -> list[Array]:
    return [image for image in public_images("harvard-pet", "training") if image.max() > 0.3]


def _random_slice(rng: np.random.Generator) -> Array:
    heads = list(head_labels("training").values())
    slices = heads[rng.integers(len(heads))]
    return slices[rng.integers(len(slices))]


def _add_lesions(
    image: Array, allowed: Array, count: int, radii: tuple[float, float], rng: np.random.Generator
) -> None:
    down, across = np.indices(image.shape)
    places = np.argwhere(allowed)
    for row, col in places[rng.integers(len(places), size=count)]:
        radius = np.exp(rng.uniform(*np.log(radii)))
        stretch = np.exp(rng.normal(0, 0.12))
        inside = np.hypot((down - row) * stretch, (across - col) / stretch) < radius
        ratio = np.exp(rng.uniform(0.4, 2.1)) if rng.random() < 0.8 else rng.uniform(0, 0.5)
        image[inside] = min(ratio * max(image[row, col], 0.2), 10)


def _as_pixels(image: Array, pixel: float, rng: np.random.Generator) -> Array:
    """Pixels ``pixel`` times as wide, each the mean of what it covers; some images are blurred."""
    width = np.hypot(0.3 * pixel, rng.uniform(0, 1.5) * (rng.random() < 0.3))
    image = ndimage.zoom(ndimage.gaussian_filter(image, width), 1 / pixel, order=1)
    return (image / np.percentile(image, 99.9)).astype(np.float32)
