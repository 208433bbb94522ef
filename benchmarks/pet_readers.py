"""What a reader of PET needs: python -m benchmarks.pet_readers

It records how well faint lesions can be detected, and the bias of regions' means. The objects are
test data. OSEM gets the iterations and the filter that are best for the observer, on each object.
"""

import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, stats

import recon_kit as rk
from benchmarks.pet_rivals import best_rdp, sarcomas
from benchmarks.provenance import record
from recon_kit.arrays import Array
from recon_kit.data.public import resized
from recon_kit.data.synthetic import CORTEX, WHITE, head_labels
from recon_kit.data.validation import magnified
from recon_kit.study import detectability, filtered
from recon_kit.study.phantoms import binned
from recon_kit.study.realistic_pet import COUNTS, simulated_brain

RUNS, SIDE, SITES = 200, 64, 8
OSEM_ITERATIONS, WIDTHS = (1, 3, 8), (0, 5, 10)  # mm
PIXEL, RADIUS = 3.0, 1.5  # mm; pixels


class Task(NamedTuple):
    """Faint lesions of 9 mm at known places, which OSEM detects in about nine cases of ten."""

    healthy: Array
    allowed: Array  # where a lesion may lie
    contrast: float  # as a share of the uptake there

    def sites(self) -> list[tuple[int, int]]:
        places = np.argwhere(ndimage.binary_erosion(self.allowed))
        found: list[Any] = []
        for place in np.random.default_rng(0).permutation(places):
            if all(np.hypot(*(place - other)) > 10 for other in found):
                found.append(tuple(place))
        return found[:SITES]

    def present(self, runs: int) -> Array:
        return np.random.default_rng(0).random((runs, len(self.sites()))) < 0.5

    def lesions(self) -> Array:
        offsets = np.indices(self.healthy.shape) - np.array(self.sites())[..., None, None]
        discs = (RADIUS + 0.5 - np.linalg.norm(offsets, axis=1)).clip(0, 1)
        return self.contrast * np.median(self.healthy[self.allowed]) * discs

    def scans(self, runs: int) -> list[rk.PETScan]:
        truths = self.healthy + np.tensordot(self.present(runs), self.lesions(), 1)
        scale = rk.simulate_pet(self.healthy, counts=2e5).scale
        return rk.simulate_pet(truths, scale, background=1e5 / SIDE**2, psf=4.5 / PIXEL)

    def area(self, images: list[Array]) -> float:
        return detectability(images, self.sites(), self.present(len(images)))

    def ideal_area(self) -> float:
        """That of the likelihood ratio of the counts, which no image can exceed."""
        (scan,) = self.scans(1)
        mean = scan.scale * scan.forward(self.healthy) + scan.background
        squares = (scan.scale * scan.forward(self.lesions())) ** 2 / mean
        return float(stats.norm.cdf(np.sqrt(squares.sum((1, 2)) / 2)).mean())


def tasks(split: str) -> dict[str, Task]:
    radius = np.hypot(*(np.indices((SIDE, SIDE)) - (SIDE - 1) / 2))
    slices = next(iter(head_labels(split).values()))
    labels = slices[2 * len(slices) // 3]
    brain, white = (
        resized(each[32:224, 32:224], (SIDE, SIDE))
        for each in (
            np.kron(simulated_brain(labels, 0).activity, np.ones((2, 2))),
            np.isin(labels, WHITE) * 1.0,
        )
    )
    limb = magnified(sarcomas(split)[0].activity, SIDE)
    muscle = (radius < 24) & (abs(limb / np.median(limb[radius < 24]) - 1) < 0.5)
    return {
        "water": Task(1.0 * (radius < 27), radius < 23, 0.45),
        "white matter": Task(brain, white > 0.7, 0.55),
        "beside a sarcoma": Task(limb, muscle, 0.55),
    }


def areas(split: str) -> Iterator[dict[str, Any]]:
    for name, task in tasks(split).items():
        scans = task.scans(RUNS)

        def images(method: str, scans: Any = scans, **options: Any) -> list[Array]:
            return [result.image for result in rk.reconstruct(scans, method, **options)]

        osem = {count: images("osem", iterations=count) for count in OSEM_ITERATIONS}
        best = max(
            task.area([filtered(image, width, PIXEL) for image in osem[count]])
            for count, width in product(OSEM_ITERATIONS, WIDTHS)
        )
        ours = {"RDP": task.area(images("rdp")), "auto": task.area(images("auto"))}
        yield {
            "lesions": name,
            "OSEM": task.area(osem[3]),
            "best OSEM": best,
            **ours,
            "ideal": task.ideal_area(),
        }


def biases(split: str) -> Iterator[dict[str, Any]]:
    """In percent, over the pixels that are at least four fifths of one tissue."""
    for seed, slices in enumerate(head_labels(split).values()):
        labels = slices[len(slices) // 2]
        brain = simulated_brain(labels, seed)
        regions = {"cortex": CORTEX, "white matter": WHITE}
        inside = {
            k: (binned(np.isin(labels, v)) > 0.8) & (brain.lesions == 0) for k, v in regions.items()
        }
        for dose in COUNTS:
            _, truth, scan = brain.case(dose, seed)
            images = {
                "auto": rk.reconstruct(scan).image,
                "Bowsher": best_rdp(scan, lambda u, t=truth: rk.psnr(u, t), brain.mr),
                "auto, guided": rk.reconstruct(scan, guide=brain.mr).image,
            }
            for method, image in images.items():
                row = {"image": brain.name, "counts": f"{dose} counts", "method": method}
                yield row | {
                    k: 100 * float(image[at].sum() / truth[at].sum() - 1)
                    for k, at in inside.items()
                }


def main() -> None:
    warnings.filterwarnings("ignore", "The guide")
    for name, rows, digits in (("detectability", areas, 3), ("bias", biases, 1)):
        table = pd.DataFrame(rows("test")).round(digits)
        record(table, Path("results", f"pet-{name}.csv"))
        print(table.to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
