"""The cases and methods of Liu, Kuang and Zhang 2018."""

from itertools import product

from recon_kit.arrays import Array
from recon_kit.data.builtin import example_image
from recon_kit.data.public import public_images, resized
from recon_kit.data.simulation import simulate_mri
from recon_kit.physics.mri.masks import cartesian_mask, radial_mask, variable_density_mask
from recon_kit.study.case import Case, is_quick

Condition = tuple[str, float, str]  # pattern, noise, rate

LIU_SHAPE, QUICK_SHAPE = (192, 160), (80, 80)
PATTERNS, ACCELERATIONS, NOISES = ("radial", "random-2d", "random-1d"), (5, 4, 3), (0, 0.1)
METHODS = {  # by their labels in Table 2; then the two controls
    "ZF": "zero-filled",
    "TV": "tv",
    "ADMM-Net": "admm-net",
    "SCAE": "scae",
    "SNLAE": "snlae",
    "GAN": "gan",
    "SCAE, no splitting": "scae-unsplit",
    "identity": "split-identity",
}


def liu_mask(shape: tuple[int, int], pattern: str, acceleration: int, seed: int = 0) -> Array:
    if pattern == "radial":
        return radial_mask(shape, acceleration=acceleration)
    draw = {"random-2d": variable_density_mask, "random-1d": cartesian_mask}[pattern]
    return draw(shape, acceleration, seed=seed)


def cases(profile: str, split: str) -> dict[Condition, list[Case]]:
    """The "test" or "validation" cases of all 18 conditions. The quick profile has one image."""
    if is_quick(profile):
        name = "head" if split == "test" else "brain-t1"
        images = [resized(example_image(name)[32:160, 64:192], QUICK_SHAPE)]
    else:
        found = public_images("uih-t1" if split == "test" else "philips-t1", split)
        images = [resized(x, LIU_SHAPE) for x in (found if split == "test" else found[4::20])]
    sets = {}
    for pattern, noise, acceleration in product(PATTERNS, NOISES, ACCELERATIONS):
        mask = liu_mask(images[0].shape, pattern, acceleration)
        sets[pattern, noise, f"1/{acceleration}"] = [
            Case(f"{pattern} {noise} {acceleration} {n}", x, simulate_mri(x, mask, noise, n))
            for n, x in enumerate(images, start=1)
        ]
    return sets
