"""PET image quality: bias, noise, contrast recovery and detectability, over noise realisations."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special

from recon_kit.arrays import Array
from recon_kit.study.phantoms import Phantom, binned

CHANNELS = 6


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


def detectability(
    images: Sequence[Array], sites: Sequence[tuple[int, int]], present: Array, width: float = 9.0
) -> float:
    """The area under the ROC curve of a channelised Hotelling observer: 0.5 is chance, 1 perfect.

    The ``images`` come from scans of one object with different noise. ``present`` is a boolean
    (images, sites) array that says which of the ``sites`` (row, column) hold a lesion. Draw it at
    random for each site, or the other lesions of an image would give its answer away.

    The observer knows the sites, and its channels are Laguerre–Gauss functions of that ``width``
    in pixels. It learns from half of the images and is scored on the rest, and then the reverse.
    """
    present = np.asarray(present, bool)
    halves = slice(0, None, 2), slice(1, None, 2)
    if present.shape != (len(images), len(sites)):
        raise ValueError(f"present must be {len(images)} images × {len(sites)} sites.")
    if not all((present[half].any(0) & ~present[half].all(0)).all() for half in halves):
        raise ValueError("Each site needs more images with its lesion, and more without it.")
    down, across = np.indices(np.shape(images[0]))
    squares = np.array([(down - row) ** 2 + (across - col) ** 2 for row, col in sites])
    argument = 2 * np.pi * squares / width**2
    channels = [np.exp(-argument / 2) * special.eval_laguerre(n, argument) for n in range(CHANNELS)]
    responses = np.einsum("nyx,csyx->snc", images, channels, optimize=True)

    def classes(half: slice) -> list[tuple[Array, Array]]:
        """For each site, the channels' responses with a lesion and without."""
        pairs = zip(responses[:, half], present[half].T, strict=True)
        return [(values[is_ill], values[~is_ill]) for values, is_ill in pairs]

    areas = []
    for learned, scored in (halves, halves[::-1]):
        signal = np.mean([ill.mean(0) - healthy.mean(0) for ill, healthy in classes(learned)], 0)
        noise = np.concatenate([each - each.mean(0) for pair in classes(learned) for each in pair])
        template = np.linalg.lstsq(noise.T @ noise, signal)[0]
        margins = [(ill[:, None] - healthy) @ template for ill, healthy in classes(scored)]
        areas += [(np.sign(each).mean() + 1) / 2 for each in margins]
    return float(np.mean(areas))


def filtered(image: Array, width: float, pixel_size: float) -> Array:
    """Apply a Gaussian post-filter whose full width at half maximum is ``width`` mm."""
    return ndimage.gaussian_filter(image, width / pixel_size / np.sqrt(8 * np.log(2)))
