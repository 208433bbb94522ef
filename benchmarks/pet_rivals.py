"""PET beside the clinical methods, on real anatomy: python -m benchmarks.pet_rivals

Each rival gets its best setting on the very scan that is scored, and ``auto`` has no setting.
All images are test data, except the template and the measured counts, which are validation data.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import recon_kit as rk
from benchmarks.provenance import record
from recon_kit.arrays import Array
from recon_kit.data.public import public_images
from recon_kit.data.synthetic import brain_uptake, head_labels, sarcoma_volumes
from recon_kit.data.validation import in_view, middle
from recon_kit.study import filtered, measured_pet_scan
from recon_kit.study.phantoms import BLUR, binned
from recon_kit.study.realistic_pet import COUNTS, Anatomy, anatomies
from recon_kit.study.withheld import withhold

RESULTS = Path("results")
OSEM_ITERATIONS, WIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24), (0, 2, 3, 4, 5, 6, 8, 11, 15, 20)  # mm
Score = Callable[[Array], float]  # higher is better


def best_osem(scan: rk.PETScan, score: Score) -> Array:
    iterates: list[Array] = []
    rk.reconstruct(scan, "osem", iterations=OSEM_ITERATIONS[-1], callback=iterates.append)
    settings = product(OSEM_ITERATIONS, WIDTHS)
    return max(
        (filtered(iterates[n - 1], mm, scan.pixel_size or 1) for n, mm in settings), key=score
    )


def best_rdp(scan: rk.PETScan, score: Score, guide: Array | None = None) -> Array:
    """Double or halve the weight while that helps, and then try the half steps on each side."""
    default = rk.reconstruct(scan, "rdp", guide=guide, iterations=1).settings["weight"]

    @cache
    def image(doublings: float) -> Array:
        return rk.reconstruct(scan, "rdp", guide=guide, weight=default * 2**doublings).image

    def best_near(place: float, step: float) -> float:
        return max((place, place + step, place - step), key=lambda each: score(image(each)))

    place = 0.0
    while (better := best_near(place, 1)) != place:
        place = better
    return image(best_near(place, 0.5))


def scored(anatomy: Anatomy, dose: str, seed: int) -> Iterator[dict[str, Any]]:
    _, truth, scan = anatomy.case(dose, seed)

    def score(image: Array) -> float:
        return rk.psnr(image, truth, truth.max())

    weights: dict[str, float] = {}

    def guided(method: str, guide: Array) -> Array:
        with warnings.catch_warnings(action="ignore"):
            result = rk.reconstruct(scan, guide=guide)
        weights[method] = result.settings["guide_weight"]
        return result.image

    images = {"OSEM": best_osem(scan, score), "RDP": best_rdp(scan, score)}
    images["auto"] = rk.reconstruct(scan).image
    if (mr := anatomy.mr) is not None:
        images["Bowsher"] = best_rdp(scan, score, mr)
        guides = {"auto, guided": mr, "auto, guide 2 pixels off": np.roll(mr, 2, 1)}
        images |= {method: guided(method, guide) for method, guide in guides.items()}
    for method, image in images.items():
        row = {"image": anatomy.name, "counts": f"{dose} counts", "method": method}
        row["psnr"] = score(image)
        if anatomy.lesions is not None:
            core = anatomy.lesions > anatomy.lesions.max() / 2
            row["lesion uptake (%)"] = 100 * image[core].sum() / truth[core].sum()
        yield row | {"guide": weights.get(method)}


def sarcomas(split: str) -> list[Anatomy]:
    """Each person's middle slice, which goes through the tumour, with its T1 image.

    The measured volume is cropped, so its edge is faded out, to lie within the field of view.
    """
    found = []
    for person, (volume, pixel_size) in sarcoma_volumes(split).items():
        side = min(volume.shape[-2:])
        pet, t1 = (middle(each, side) for each in volume[:, volume.shape[1] // 2])
        found.append(
            Anatomy(f"sarcoma {person[-2:]}", in_view(pet / pet.max()), pixel_size, in_view(t1))
        )
    return found


def slices() -> pd.DataFrame:
    """The realistic cases, and the template, whose T1 image was not simulated from labels."""
    pet, t1 = (binned(rk.example_image(name)) for name in ("brain-pet", "brain-t1"))
    images = [*anatomies("paper", "test"), Anatomy("template", pet, 2.0, t1), *sarcomas("test")]
    runs = product(enumerate(images), COUNTS)
    return pd.DataFrame(row for (seed, each), dose in runs for row in scored(each, dose, seed))


def volumes() -> Iterator[dict[str, Any]]:
    """Sixteen slices of each. ``stripes`` is the error's RMS change from slice to slice."""
    labels = next(iter(head_labels("test").values()))
    simulated = np.stack([binned(brain_uptake(each)) for each in labels[len(labels) // 2 :][:32]])
    measured = np.stack([binned(each) for each in public_images("harvard-pet", "test")[:16]])
    truths = {"painted brain": (simulated[::2] + simulated[1::2]) / 2, "real brain": measured}
    for (name, truth), (dose, counts) in product(truths.items(), COUNTS.items()):
        scanner: dict[str, Any] = {"pixel_size": 2, "psf_mm": BLUR}
        scanner["background"] = counts / 2 / truth[0].size
        scans = rk.simulate_pet(truth, counts=counts * len(truth), **scanner)
        for volume in (False, True):
            started = time.process_time()
            found = np.stack([each.image for each in rk.reconstruct(scans, volume=volume)])
            row = {"image": name, "counts": f"{dose} counts", "volume": volume}
            row["psnr"] = rk.psnr(found, truth)
            row["stripes (%)"] = 100 * np.diff(found - truth, axis=0).std()
            yield row | {"cpu seconds": time.process_time() - started}


def measured_counts(splits: int = 3) -> Iterator[dict[str, Any]]:
    """The deviance of withheld counts, summed over the rays, minus that of ``auto``."""
    scan = measured_pet_scan()
    for seed in range(splits):
        rest, deviance = withhold(scan, seed)

        def score(image: Array, deviance: Any = deviance) -> float:
            return -deviance(image)["withheld deviance"] * np.count_nonzero(scan.factors)

        ours = score(rk.reconstruct(rest).image)
        rivals = {"OSEM": best_osem(rest, score), "RDP": best_rdp(rest, score)}
        yield {"split": seed} | {name: ours - score(image) for name, image in rivals.items()}


def main() -> None:
    tables = {"slices": slices, "volumes": volumes, "measured": measured_counts}
    for name, rows in tables.items():
        record(table := pd.DataFrame(rows()).round(2), RESULTS / f"pet-rivals-{name}.csv")
        print(table.to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
