"""Objects with known lesions, and their PET scans with attenuation, blur and background."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from recon_kit.arrays import Array
from recon_kit.data.uptake import WHITE, brain_uptake, head_labels
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.pet.scanner import WATER

BLUR = 4.5  # mm, at half maximum
SCATTER, RANDOMS = 0.43, 0.5  # as shares of the true counts
SIDE = 128  # pixels, bins and angles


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
    return _body(healthy, healthy + 3 * sum(spheres[:2]), WATER * (body - 0.7 * lung), 2.75)


def trunk_phantom() -> Phantom:
    """Another body, for tuning: a liver, lungs, a spine, and hot lesions of 9 to 14 mm."""
    place = _places(3)

    def ellipse(centre: complex, width: float, height: float) -> Array:
        return np.hypot((place - centre).real / width, (place - centre).imag / height) < 1

    body, lung, spine = ellipse(0, 165, 105), ellipse(85 - 20j, 40, 50), ellipse(65j, 16, 18)
    healthy = 1.0 * body + 1.5 * ellipse(-105 - 5j, 40, 50) - 0.7 * lung + 0.8 * spine
    sites = [(-20 - 60j, 9, 5), (10 - 10j, 11, 3), (-35 + 30j, 14, 2), (70 + 60j, 12, 4)]
    added = sum(more * (abs(place - centre) < size / 2) for centre, size, more in sites)
    return _body(healthy, healthy + added, WATER * (body - 0.7 * lung + 0.4 * spine), 3)


def thorax_phantom(activity: Array, mu: Array, pixel_size: float) -> Phantom:
    """A given slice, with three lesions of 12 mm at 4:1 in its commonest tissue."""
    top = (len(activity) - SIDE) // 2
    healthy, mu = (
        np.kron(each[top : top + SIDE, top : top + SIDE], np.ones((3, 3)))
        for each in (activity, mu)
    )
    values, counts = np.unique(healthy[healthy > 0], return_counts=True)
    healthy = np.round(healthy / values[counts.argmax()], 3)  # flat tissue differs by rounding
    added = 3 * random_discs(healthy == 1, [36 / pixel_size] * 3, margin=6)
    return _body(healthy, healthy + added, mu, pixel_size)


def brain_phantoms(split: str) -> list[Phantom]:
    """A slice of each person, in pixels of 2 mm, with lesions of 6 to 12 mm in the white matter.

    The cortex takes up four times as much as white matter, and a lesion six times.
    """
    phantoms = []
    for slices in head_labels(split).values():
        labels = slices[2 * len(slices) // 3]
        healthy, white = brain_uptake(labels), np.isin(labels, WHITE)
        activity = healthy + 1.25 * random_discs(white, [12, 10, 8, 6], margin=1)
        mu = WATER * ndimage.binary_fill_holes(labels > 0)
        uniform = ndimage.binary_erosion(binned(white & (activity == healthy)) == 1, iterations=2)
        phantoms.append(Phantom(healthy, activity, mu, 2.0, uniform))
    return phantoms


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


def _body(healthy: Array, activity: Array, mu: Array, pixel_size: float) -> Phantom:
    uniform = ndimage.distance_transform_edt(binned(activity == 1) == 1) > 5
    return Phantom(healthy, activity, mu, pixel_size, uniform)
