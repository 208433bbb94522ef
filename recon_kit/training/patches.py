"""Random training patches from weighted groups of images."""

from collections.abc import Sequence

import numpy as np

from recon_kit.arrays import Array

Pool = Sequence[tuple[float, Sequence[Array]]]  # Each group's sampling weight, and its images.
AIR = 0.05  # A patch with a lower mean is mostly air, from which little is learned.
MAX_PADDING = 0.1  # The largest share of the average patch that may be padding.


def check_patch_size(pool: Pool, side: int) -> None:
    """Refuse a patch size at which many images would be too small, and need mirror padding."""
    filled = [
        np.mean([np.minimum(x.shape[-2:], side).prod() for x in images]) for _, images in pool
    ]
    padding = 1 - np.average(filled, weights=[weight for weight, _ in pool]) / side**2
    if padding > MAX_PADDING:
        usual = int(np.median([min(image.shape[-2:]) for _, images in pool for image in images]))
        raise ValueError(
            f"Patches of {side}² are larger than the images, whose shorter side is typically"
            f" {usual}: {padding:.0%} of a patch would be padding. Pass a smaller --patch, such as"
            f" {max(16 * (2 * usual // 48), 16)}."
        )


def draw_patches(pool: Pool, count: int, side: int, rng: np.random.Generator) -> Array:
    """``count`` square patches, each flipped and rotated at random. Leading axes are kept."""
    weights = np.array([weight for weight, _ in pool])
    groups = rng.choice(len(pool), size=count, p=weights / weights.sum())
    return np.stack([_draw_patch(pool[group][1], side, rng) for group in groups])


def _draw_patch(images: Sequence[Array], side: int, rng: np.random.Generator) -> Array:
    for _ in range(10):
        image = images[int(rng.integers(len(images)))]
        if min(image.shape[-2:]) < side:
            margins = [(0, max(side - n, 0)) for n in image.shape[-2:]]
            image = np.pad(image, [(0, 0)] * (image.ndim - 2) + margins, mode="symmetric")
        top, left = (rng.integers(n - side + 1) for n in image.shape[-2:])
        patch = image[..., top : top + side, left : left + side]
        if patch.mean() > AIR:
            break
    patch = np.rot90(patch, int(rng.integers(4)), axes=(-2, -1))
    return patch.swapaxes(-2, -1) if rng.integers(2) else patch
