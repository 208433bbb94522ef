"""Measured PET counts: the head scan from a Siemens mMR that comes with STIR."""

import numpy as np

from data_fetch import fetch
from recon_kit.physics.pet.scan import PETScan

VIEWS, BINS, DETECTORS = 252, 344, 504
RADIUS = 335  # mm, of the ring of detectors
BLOCK = 9  # positions around the ring, of which the first is a gap


def measured_pet_scan() -> PETScan:
    """The 218,881 counts of ``mmr-listmode`` as one sinogram, summed over all planes.

    The background is the mean of the delayed counts. Attenuation and scatter are not known, and
    there is no true image. The file is downloaded on first use.
    """
    words = np.fromfile(fetch("mmr-listmode")[0], "<u4")
    events = words[words >> 31 == 0]  # the other words mark the time
    rays, is_prompt = (events & (2**30 - 1)) % (VIEWS * BINS), events >> 30 == 1
    counts = np.bincount(rays[is_prompt], minlength=VIEWS * BINS).reshape(VIEWS, BINS).T
    bins, views = np.arange(BINS)[:, None] - BINS // 2, np.arange(VIEWS)
    ends = views + bins // 2, views - (bins + 1) // 2 + DETECTORS // 2
    alive = (ends[0] % BLOCK != 0) & (ends[1] % BLOCK != 0)
    return PETScan(
        counts,
        background=np.count_nonzero(~is_prompt) / alive.sum(),
        shape=(96, 96),
        angles=-views * np.pi / VIEWS,
        offsets_mm=RADIUS * np.sin(bins[:, 0] * np.pi / DETECTORS),
        pixel_size=3,
        normalisation=alive,
        psf_mm=4.5,
    )
