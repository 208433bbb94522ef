"""PET scans of textured anatomy, since flat phantoms alone would favour methods that flatten."""

from typing import NamedTuple

import numpy as np

from data_fetch import fetch
from recon_kit.arrays import Array
from recon_kit.data.builtin import example_image
from recon_kit.data.public import public_images, resized
from recon_kit.data.simulation import simulate_pet
from recon_kit.data.synthetic import WHITE, brain_uptake, head_labels, random_field
from recon_kit.physics.pet.scan import PETScan
from recon_kit.study.benchmark import PAPERS_NOTE, Benchmark, Case, Groups, is_quick
from recon_kit.study.phantoms import BLUR, SIDE, binned, random_discs

COUNTS = {"3e5": 3e5, "3e6": 3e6}
VIEWS, BINS, DETECTORS = 252, 344, 504  # of the Siemens mMR
RADIUS = 335  # mm, of its ring of detectors
BLOCK = 9  # positions around the ring, of which the first is a gap


class Anatomy(NamedTuple):
    name: str
    activity: Array
    pixel_size: float  # mm
    mr: Array | None = None  # a registered T1 image
    lesions: Array | None = None  # the activity that lesions add, which the MR image lacks

    def case(self, dose: str, seed: int) -> Case:
        """A scan with a blur of 4.5 mm, and a background of half the true counts."""
        side, counts = len(self.activity), COUNTS[dose]
        angles, background = np.arange(side) * np.pi / side, counts / 2 / side**2
        scanner = {"pixel_size": self.pixel_size, "psf_mm": BLUR, "background": background}
        scan = simulate_pet(self.activity, None, seed, counts=counts, angles=angles, **scanner)
        return Case(f"{self.name}, {dose} counts", self.activity, scan)


def realistic_pet_cases(profile: str, split: str) -> list[Case]:
    """Each image of :func:`anatomies`, scanned with 3e5 and with 3e6 true counts."""
    images = anatomies(profile, split)
    return [each.case(dose, seed) for seed, each in enumerate(images) for dose in COUNTS]


def anatomies(profile: str, split: str) -> list[Anatomy]:
    """Two simulated brains, two measured brains and three measured body slices, at 128².

    ``split`` is "validation" or "test". The measured images of both splits show the same two
    people. The quick profile has one built-in brain at 64² in their place.
    """
    if is_quick(profile):
        name = "brain-pet" if split == "test" else "brain-t2"
        activity, t1 = (resized(example_image(each), (64, 64)) for each in (name, "brain-t1"))
        return [Anatomy(f"{name} (stand-in)", activity, 4.0, t1)]
    heads = list(head_labels(split).values())
    slices = [heads[0][len(heads[0]) // 2], heads[-1][2 * len(heads[-1]) // 3]]
    found = [simulated_brain(labels, seed) for seed, labels in enumerate(slices)]
    pets, t1s, body = (public_images(n, split) for n in ("harvard-pet", "harvard-t1", "body-pet"))
    found += [Anatomy(f"real brain {n}", binned(pets[n]), 2.0, binned(t1s[n])) for n in (2, 10)]
    places = (4, 24, 36 if split == "validation" else 51)  # the last goes through the bladder
    return found + [Anatomy(f"real body {n}", body[n], 600 / SIDE) for n in places]


def simulated_brain(labels: Array, seed: int) -> Anatomy:
    """FDG uptake times a smooth random field, with three lesions of 9 mm in the white matter."""
    field = np.exp(0.1 * random_field(np.random.default_rng(seed), 16))
    lesions = random_discs(np.isin(labels, WHITE), [9, 9, 9], margin=1)
    activity, added = binned(field * (brain_uptake(labels) + lesions)), binned(field * lesions)
    t1 = binned(brain_uptake(labels, white=1.5, deep_grey=1.15, outside=0.8)) / 1.5
    top = activity.max()
    return Anatomy(f"painted brain {seed}", activity / top, 2.0, t1, added / top)


def _by_dose(profile: str, split: str) -> Groups:
    cases = realistic_pet_cases(profile, split)
    return {f"{dose} counts": [each for each in cases if dose in each.name] for dose in COUNTS}


BENCHMARK = Benchmark(
    cases=_by_dose,
    baselines={"TV": "tv", "RDP": "rdp", "auto": "auto"},
    reference="RDP",
    note=f"{PAPERS_NOTE} The baselines have their default settings. The measured validation and"
    " test images show the same two people.",
)


def measured_pet_scan() -> PETScan:
    """STIR's head scan from a Siemens mMR: 218,881 counts, summed over all planes.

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
