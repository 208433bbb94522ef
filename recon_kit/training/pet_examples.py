"""Random training examples for the PET denoiser: single slices, volumes, and their guides.

An image in a pool is (rows, cols), or (kinds, slices, rows, cols) where the kinds are the uptake
and perhaps an MR image. Neighbours and guides that an image lacks are made from the image itself.
"""

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.data.synthetic import random_field
from recon_kit.data.uptake import SLICES
from recon_kit.training.patches import Pool, draw_patches

REAL_CONTEXT = 3  # how much more often images with neighbours are drawn, when context is needed
MOST_LESIONS = 7  # A network that rarely sees its context contradicted learns to erase lesions.


def single_slices(pool: Pool, count: int, side: int, rng: np.random.Generator) -> Array:
    """Unrelated slices, as (count, side, side)."""
    images = []
    for _ in range(count):
        uptake = _as_stacks(draw_patches(pool, 1, side, rng)[0])[0]
        chosen = uptake[rng.integers(len(uptake), size=1)]
        images.append(_as_body(_outline(side, rng) * chosen, rng.poisson(1), rng))
    return np.concatenate(images)


def with_guides(
    pool: Pool, count: int, side: int, is_volume: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The uptake and a guide, of one volume or of ``count`` slices from one group of the pool."""
    weights = np.array([w * (REAL_CONTEXT if images[0].ndim > 2 else 1) for w, images in pool])
    group = [pool[rng.choice(len(pool), p=weights / weights.sum())]]
    smoothing = rng.uniform(0.3, 1.8) * (rng.random() < 0.2)
    displaced = rng.choice([0, 1, 2], p=[0.86, 0.1, 0.04])  # a guide from a neighbouring slice
    uptakes, guides = [], []
    for patch in draw_patches(group, 1 if is_volume else count, side, rng):
        stacks = _as_stacks(patch)
        if is_volume and patch.ndim == 2:
            stacks = _extruded(patch, rng)[None]
        uptake, guide = stacks if len(stacks) == 2 else _with_new_contrast(stacks[0], rng)
        kept = np.arange(len(uptake)) if is_volume else rng.integers(len(uptake), size=1)
        outline = _outline(side, rng)
        uptake = ndimage.gaussian_filter(outline * uptake[kept], smoothing, axes=(1, 2))
        uptakes.append(_as_body(uptake, int(rng.integers(MOST_LESIONS + 1)), rng))
        guides.append(_imperfect(outline * guide[abs(kept - displaced) % len(guide)], rng))
    return np.concatenate(uptakes), np.concatenate(guides)


def _as_stacks(patch: Array) -> Array:
    return patch if patch.ndim == 4 else patch[None, None]


def _extruded(image: Array, rng: np.random.Generator) -> Array:
    """A volume in which ``image`` bends a little more from each slice to the next."""
    side, speed = len(image), rng.uniform(0, 1.1) ** 2
    motion = speed * np.array([random_field(rng, 2 ** rng.uniform(1.5, 4), side) for _ in range(2)])
    places = (np.indices(image.shape) + (n - SLICES // 2) * motion for n in range(SLICES))
    return np.stack([ndimage.map_coordinates(image, at, mode="nearest").clip(0) for at in places])


def _with_new_contrast(images: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """``images`` and a random function of their intensities, as the uptake and the guide."""
    levels = np.linspace(0, images.max() + 1e-6, rng.integers(3, 6))
    other = np.interp(images, levels, [0, *rng.uniform(0.1, 1, len(levels) - 1)])
    other *= np.exp(rng.uniform(0, 0.2) * random_field(rng, rng.uniform(3, 12), images.shape[-1]))
    return (images, other) if rng.random() < 0.6 else (other, images)


def _as_body(images: Array, lesions: int, rng: np.random.Generator) -> Array:
    """Slices with ``lesions``, and sometimes with a very hot organ."""
    images = images / max(images.max(), 0.05)
    tissue = images > 0.05
    for _ in range(lesions):
        lesion = _ellipsoid(tissue, 2 ** rng.uniform(0, 2), rng)
        images = images + lesion * (rng.uniform(0.3, 1.3) if rng.random() < 0.85 else -0.8 * images)
    if rng.random() < 0.14:
        organ = _ellipsoid(tissue, 2 ** rng.uniform(-0.5, 3.1), rng)
        organ = ndimage.gaussian_filter(organ, rng.uniform(0, 1.6), axes=(1, 2))
        texture = rng.uniform(0, 0.3) * random_field(rng, rng.uniform(1, 4), images.shape[-1])
        images = images + 10 ** rng.uniform(0.3, 1.9) * organ * np.exp(texture)
    return (images + 1e-4).astype(np.float32)


def _imperfect(guide: Array, rng: np.random.Generator) -> Array:
    """A guide with lesions of its own, uneven brightness, a little distortion, and noise."""
    side = guide.shape[-1]
    guide = guide / max(guide.max(), 0.05)
    for _ in range(rng.integers(4)):
        lesion = _ellipsoid(guide > 0.1, 2 ** rng.uniform(0.3, 2.3), rng)
        guide = guide + lesion * (rng.choice(guide.ravel()) * rng.uniform(0.8, 1.2) - guide)
    guide = guide * np.exp(rng.uniform(0, 0.1) * random_field(rng, 12, side))
    if rng.random() < 0.5:
        distortion = rng.uniform(0, 0.7) ** 2 * np.array(
            [random_field(rng, 8, side) for _ in range(2)]
        )
        places = np.indices((side, side)) + distortion
        guide = np.stack([ndimage.map_coordinates(each, places, mode="nearest") for each in guide])
    guide = guide + rng.normal(0, rng.uniform(0, 0.15) ** 2, guide.shape)
    return (-guide if rng.random() < 0.2 else guide).astype(np.float32)


def _ellipsoid(allowed: Array, radius: float, rng: np.random.Generator) -> Array:
    """The share of each voxel that an ellipsoid fills. Its centre is in an ``allowed`` voxel."""
    places = np.argwhere(allowed | ~allowed.any())
    centre = places[rng.integers(len(places))] + rng.uniform(-0.5, 0.5, 3)
    stretch = np.exp(rng.normal(0, 0.15, 3)) * [rng.uniform(0.7, 1.8), 1, 1]
    offsets = (np.moveaxis(np.indices(allowed.shape), 0, -1) - centre) * stretch
    return (radius + 0.5 - np.linalg.norm(offsets, axis=-1)).clip(0, 1)


def _outline(side: int, rng: np.random.Generator) -> Array:
    """None, or a random ellipse. The network would learn a fixed one from the patch's border."""
    offsets = np.indices((side, side)) / side - rng.uniform(0.42, 0.58, (2, 1, 1))
    return np.hypot(*(offsets / rng.uniform(0.42, 0.65, (2, 1, 1)))) < rng.choice([1, 1, 2])
