"""Bias, spread and contrast beside filtered OSEM: python -m benchmarks.pet_quality

All of its objects are test data. ``--stir PYTHON`` also checks our physics against STIR's.
"""

import argparse
import subprocess
import tempfile
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

import recon_kit as rk
from benchmarks.provenance import record
from data_fetch import fetch
from recon_kit.arrays import Array
from recon_kit.data.synthetic import WHITE, brain_uptake, head_labels
from recon_kit.physics.pet.scanner import WATER
from recon_kit.study import filtered, image_quality, nema_phantom
from recon_kit.study.phantoms import SIDE, Phantom, binned, body_phantom, random_discs, scanner
from recon_kit.viz.picture import COLOURS, GREY, Picture

RESULTS = Path("results")
COUNTS, RUNS = (1e5, 1e6, 1e7), 4
OSEM_ITERATIONS, WIDTHS = (1, 2, 4, 8, 16, 32), (0, 3, 4, 5, 6, 8, 11, 15, 20, 28)  # mm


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
    return body_phantom(healthy, healthy + added, mu, pixel_size)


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


def objects() -> dict[str, Phantom]:
    files = {file.name: file for file in fetch("interfile")}
    activity, mu = (rk.load_image(files[f"{name}.hv"]) for name in ("emission", "attenuation"))
    brains = {f"brain {n}": each for n, each in enumerate(brain_phantoms("test"), 9)}
    thorax = thorax_phantom(activity, mu, 3.129)
    return {"NEMA": nema_phantom(), **brains, "thorax": thorax}


def scored(phantom: Phantom, counts: float, methods: list[str]) -> Iterator[dict[str, Any]]:
    scans = [phantom.scan(counts, seed) for seed in range(RUNS)]
    for method in methods:
        images = [result.image for result in rk.reconstruct(scans, method)]
        yield {"method": method, **image_quality(images, phantom)}
    iterates: list[list[Any]] = [[] for _ in scans]
    for scan, own in zip(scans, iterates, strict=True):
        rk.reconstruct(scan, "osem", iterations=OSEM_ITERATIONS[-1], callback=own.append)
    for iterations, width in product(OSEM_ITERATIONS, WIDTHS):
        images = [filtered(own[iterations - 1], width, phantom.pixel_size) for own in iterates]
        settings = {"iterations": iterations, "filter": width}
        yield {"method": "osem", **settings, **image_quality(images, phantom)}


def best_osem(rows: pd.DataFrame) -> pd.DataFrame:
    """The settings that no other beats in both noise and contrast."""
    osem = rows[rows["method"] == "osem"].sort_values("noise")
    return osem[osem["contrast"] >= osem["contrast"].cummax()]


def beside_osem(rows: pd.DataFrame) -> pd.DataFrame:
    curve, others = best_osem(rows), rows[rows["method"] != "osem"]
    at_that_noise = np.interp(others["noise"], curve["noise"], curve["contrast"])
    return pd.concat([others.assign(**{"OSEM's contrast": at_that_noise}), curve])


def draw(table: pd.DataFrame, titles: dict[str, str]) -> Picture:
    picture = Picture(11, 2.9 * len(titles))
    for row, name in zip(picture.subplots(len(titles), 3, sharey=True), titles, strict=True):
        for axes, counts in zip(row, COUNTS, strict=True):
            rows = table[(table["object"] == name) & (table["counts"] == counts)]
            curve = rows[rows["method"] == "osem"]
            axes.plot(curve["noise"], curve["contrast"], color=GREY, label="filtered OSEM")
            others = rows[rows["method"] != "osem"].itertuples()
            for colour, each in zip(COLOURS, others, strict=False):
                axes.plot(each.noise, each.contrast, "o", color=colour, label=each.method)
            axes.set(title=f"{titles[name]}, 1e{np.log10(counts):.0f} counts", xlabel="noise (%)")
            axes.set(xlim=(0, 2 * rows["noise"][rows["method"] != "osem"].max()), ylim=(0, 110))
            axes.grid(alpha=0.25)
        row[0].set_ylabel("contrast (%)")
    picture.axes[0].legend(frameon=False)
    return picture


def against_stir(python: str) -> pd.DataFrame:
    """The relative difference between our sinograms of the NEMA slice and STIR's."""
    phantom = nema_phantom()
    images = {"activity": phantom.truth, "mu": binned(phantom.mu)}
    images = {name: np.pad(image, (0, 1)) for name, image in images.items()}  # STIR's are odd
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(file := Path(scratch, "images.npz"), **images, pixel_size=phantom.pixel_size)
        subprocess.run([python, Path(__file__).with_name("stir_peer.py"), file], check=True)
        theirs = dict(np.load(file))
    geometry = scanner(phantom.pixel_size) | {"psf_mm": 0}
    blank, side = np.zeros_like(theirs["activity"]), len(images["mu"])
    plain = rk.PETScan(blank, shape=(side, side), **geometry)
    ours = {
        "activity": side * plain.forward(images["activity"]),  # in pixels
        "mu": rk.PETScan(blank, attenuation_map=images["mu"], **geometry).factors.numpy(),
    }
    names = {"activity": "line integrals", "mu": "attenuation factors"}
    gaps = {names[k]: np.linalg.norm(v - theirs[k]) / np.linalg.norm(v) for k, v in ours.items()}
    return pd.DataFrame(
        {"sinogram": list(gaps), "difference (%)": [100 * v for v in gaps.values()]}
    )


def main(stir: str | None) -> None:
    if stir:
        record(against_stir(stir).round(3), RESULTS / "pet-quality-stir.csv")
    tables = []
    for (name, phantom), counts in product(objects().items(), COUNTS):
        methods = ["auto", "unrolled", "pam"] if name == "NEMA" else ["auto", "unrolled"]
        rows = beside_osem(pd.DataFrame(scored(phantom, counts, methods))).round(1)
        rows.insert(0, "counts", int(counts))
        rows.insert(0, "object", name)
        print(rows.head(len(methods)).to_string(index=False), flush=True)
        tables.append(rows)
    record(table := pd.concat(tables), RESULTS / "pet-quality.csv")
    titles = {"NEMA": "NEMA-like", "brain 9": "a brain", "thorax": "the thorax"}
    draw(table, titles).savefig(RESULTS / "contrast-against-noise.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--stir", metavar="PYTHON", help="of an environment with conda-forge's stir"
    )
    main(**vars(parser.parse_args()))
