"""Judge a reconstruction without a true image: predict samples that it was not given."""

import numpy as np

from recon_kit.arrays import Array
from recon_kit.physics.mri.masks import frequency_radius

OUTER = 0.1  # cycles per pixel; the centre is left whole, for the coils' calibration


def withheld_samples(mask: Array, seed: int = 0) -> Array:
    """A random tenth of the measured samples outside the centre."""
    outer = np.flatnonzero(mask & (frequency_radius((mask.shape[0], mask.shape[1])) > OUTER))
    chosen = np.zeros(mask.size, bool)
    chosen[np.random.default_rng(seed).choice(outer, len(outer) // 10, replace=False)] = True
    return chosen.reshape(mask.shape)
