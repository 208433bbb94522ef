"""The scans of Ding et al. 2020 and of Liu et al. 2018, for training and for testing."""

import numpy as np

from recon_kit.arrays import Array
from recon_kit.physics.masks import cartesian_mask, radial_mask, variable_density_mask
from recon_kit.physics.mri import MRIScan, simulate_mri
from recon_kit.training.patches import Pool, draw_patches

DING_SHAPE, LIU_SHAPE = (320, 320), (192, 160)
PATTERNS, ACCELERATIONS, NOISES = ("radial", "random-2d", "random-1d"), (5, 4, 3), (0, 0.1)


def ding_scan(image: Array, mask: Array | None = None, seed: int = 0) -> MRIScan:
    """By default a quarter of the columns, with a band of 8%. The noise follows the image."""
    mask = cartesian_mask(image.shape, 4) if mask is None else mask
    return simulate_mri(image, mask, 10**-1.5 * float(np.sqrt(np.mean(image**2))), seed)


def liu_mask(shape: tuple[int, int], pattern: str, acceleration: int, seed: int = 0) -> Array:
    if pattern == "radial":
        return radial_mask(shape, acceleration=acceleration)
    draw = {"random-2d": variable_density_mask, "random-1d": cartesian_mask}[pattern]
    return draw(shape, acceleration, seed=seed)


def draw_liu_scans(
    pool: Pool, count: int, side: int, rng: np.random.Generator
) -> tuple[Array, list[MRIScan]]:
    """Patches and their scans, in the 18 conditions. One in six has a noise level in between."""
    patches = draw_patches(pool, count, side, rng) * rng.uniform(0.8, 1.25, (count, 1, 1))
    scans = []
    for patch in patches:
        seed = int(rng.integers(2**31))
        mask = liu_mask(patch.shape, rng.choice(PATTERNS), rng.choice(ACCELERATIONS), seed)
        noise = rng.uniform(0, 0.08) if rng.random() < 1 / 6 else rng.choice(NOISES)
        scans.append(simulate_mri(patch, mask, noise * rng.uniform(0.9, 1.2), seed))
    return patches.astype(np.float32), scans
