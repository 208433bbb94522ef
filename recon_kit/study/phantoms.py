"""PET phantoms with known lesions, and measures of image quality over their noisy scans."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, special

from recon_kit.arrays import Array
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.pet.scanner import WATER

BLUR = 4.5  # mm, at half maximum
SCATTER, RANDOMS = 0.43, 0.5  # as shares of the true counts
SIDE = 128  # pixels, bins and angles
CHANNELS = 6  # of the observer


@dataclass(frozen=True, eq=False)
class Phantom:
    """Images on a grid that is finer than the one reconstructed, as a body is."""

    healthy: Array  # the activity without the lesions
    activity: Array
    mu: Array  # 1/cm
    pixel_size: float  # mm, of the reconstruction
    uniform: Array  # where the activity is flat, on the reconstruction's grid

    @cached_property
    def truth(self) -> Array:
        return binned(self.activity)

    @cached_property
    def added(self) -> Array:
        """The activity that the lesions add to each pixel."""
        return self.truth - binned(self.healthy)

    def scan(self, counts: float, seed: int = 0, lesions: bool = True) -> PETScan:
        """So many true ``counts``. The scan knows its attenuation, blur, scatter and randoms."""
        ill, healthy = self._integrals
        scale = counts / ill.sum()
        scatter = ndimage.gaussian_filter1d(ill, 60 / self.pixel_size, axis=0, mode="constant")
        background = counts * (SCATTER * scatter / scatter.sum() + RANDOMS / ill.size)
        mean = scale * (ill if lesions else healthy) + background
        return PETScan(
            np.random.default_rng(seed).poisson(mean),
            scale,
            background=background,
            attenuation_map=binned(self.mu),
            **scanner(self.pixel_size),
        )

    @cached_property
    def _integrals(self) -> list[Array]:
        """With and without the lesions. Each bin is the mean of several thin rays."""
        finer = len(self.mu) // SIDE
        blank = np.zeros((finer * SIDE, SIDE))
        fine = PETScan(blank, attenuation_map=self.mu, **scanner(self.pixel_size / finer))
        sinograms = map(fine.forward, (self.activity, self.healthy))
        return [each.reshape(SIDE, finer, SIDE).mean(1, dtype=float) for each in sinograms]


def scanner(pixel_size: float) -> dict:
    return {"pixel_size": pixel_size, "psf_mm": BLUR, "angles": np.arange(SIDE) * np.pi / SIDE}


def binned(image: Array) -> Array:
    finer = len(image) // SIDE
    return image.reshape(SIDE, finer, SIDE, finer).mean((1, 3), dtype=np.float32)


def nema_phantom() -> Phantom:
    """Like NEMA's: water 30 cm wide, a lung, two cold spheres and four hot ones at 4:1.

    The spheres of 10 and 13 mm count as its lesions. It is test data: never tune on it.
    """
    place = _places(2.75)
    lung, body = abs(place) < 25, np.hypot(place.real / 150, place.imag / 115) < 1
    sizes = (10, 13, 17, 22, 28, 37)
    spheres = [abs(place - 57.2 * np.exp(1j * np.pi * n / 3)) < d / 2 for n, d in enumerate(sizes)]
    healthy = 1.0 * body - lung + 3 * sum(spheres[2:4]) - sum(spheres[4:])
    return body_phantom(healthy, healthy + 3 * sum(spheres[:2]), WATER * (body - 0.7 * lung), 2.75)


def trunk_phantom() -> Phantom:
    """Another body, for tuning: a liver, lungs, a spine, and hot lesions of 9 to 14 mm."""
    place = _places(3)

    def ellipse(centre: complex, width: float, height: float) -> Array:
        return np.hypot((place - centre).real / width, (place - centre).imag / height) < 1

    body, lung, spine = ellipse(0, 165, 105), ellipse(85 - 20j, 40, 50), ellipse(65j, 16, 18)
    healthy = 1.0 * body + 1.5 * ellipse(-105 - 5j, 40, 50) - 0.7 * lung + 0.8 * spine
    sites = [(-20 - 60j, 9, 5), (10 - 10j, 11, 3), (-35 + 30j, 14, 2), (70 + 60j, 12, 4)]
    added = sum(more * (abs(place - centre) < size / 2) for centre, size, more in sites)
    return body_phantom(healthy, healthy + added, WATER * (body - 0.7 * lung + 0.4 * spine), 3)


def random_discs(allowed: Array, diameters: list[float], margin: float) -> Array:
    """Discs at random places that lie inside ``allowed`` by a ``margin``, and well apart."""
    rng, found = np.random.default_rng(0), np.zeros(allowed.shape, bool)
    free, (down, across) = allowed.copy(), np.indices(allowed.shape)
    for diameter in diameters:
        places = np.argwhere(ndimage.distance_transform_edt(free) > diameter / 2 + margin)
        row, col = places[rng.integers(len(places))]
        distance = np.hypot(down - row, across - col)
        found |= distance < diameter / 2
        free &= distance > diameter + margin
    return found


def _places(pixel_size: float) -> Array:
    """Each point of the fine grid as x + iy, in mm."""
    axis = (np.arange(3 * SIDE) - (3 * SIDE - 1) / 2) * pixel_size / 3
    return axis + 1j * axis[:, None]


def body_phantom(healthy: Array, activity: Array, mu: Array, pixel_size: float) -> Phantom:
    uniform = ndimage.distance_transform_edt(binned(activity == 1) == 1) > 5
    return Phantom(healthy, activity, mu, pixel_size, uniform)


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
