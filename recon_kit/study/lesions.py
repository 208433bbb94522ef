"""PET image quality: bias, noise and contrast recovery over several noise realisations."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.study.phantoms import Phantom, binned


def image_quality(images: Sequence[Array], phantom: Phantom) -> dict[str, float]:
    """Scores in percent, for images of one ``phantom`` from scans with different noise.

    ``bias`` and ``spread`` are the mean and the root-mean-square error where the truth is uniform,
    so false texture increases ``spread``. ``noise`` is the standard deviation between the scans, in
    the whole body. ``contrast`` is the recovered fraction of the lesions' added activity, and
    ``ring`` is the uptake just around the lesions, divided by the true uptake there.
    """
    runs, truth, uniform = np.asarray(images), phantom.truth, phantom.uniform
    errors, mean = runs[:, uniform] / truth[uniform] - 1, runs.mean(0)
    lesions, count = ndimage.label(phantom.added > 0.1 * phantom.added.max())
    found, kept = mean - binned(phantom.healthy), []
    for number in range(1, count + 1):
        added = phantom.added * (lesions == number)
        core = added > added.max() / 2
        kept.append(found[core].sum() / added[core].sum())
    distance = ndimage.distance_transform_edt(phantom.added < 1e-4)
    ring, body = (distance > 0) & (distance <= 3), truth > 0.2 * truth[uniform].mean()
    scores = {
        "bias": errors.mean(),
        "spread": np.sqrt(np.mean(errors**2)),
        "noise": np.sqrt(runs[:, body].var(0, ddof=1).mean()) / truth[body].mean(),
        "contrast": np.mean(kept),
        "ring": mean[ring].sum() / truth[ring].sum(),
    }
    return {name: 100 * float(value) for name, value in scores.items()}


def filtered(image: Array, width: float, pixel_size: float) -> Array:
    """Apply a Gaussian post-filter whose full width at half maximum is ``width`` mm."""
    return ndimage.gaussian_filter(image, width / pixel_size / np.sqrt(8 * np.log(2)))
