"""Measure quality, time and memory beside BART, deepinv, SigPy and others: make bench"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import recon_kit as rk
from benchmarks.coil_scoring import QUIET, QUIET_NOISE
from benchmarks.provenance import record
from data_fetch import fetch
from recon_kit.data import validation
from recon_kit.data.public import public_images
from recon_kit.devices import network_precision
from recon_kit.networks.matconvnet import public_layers
from recon_kit.papers.wu2024.experiments import mri_cases, pet_cases
from recon_kit.physics.fourier import fourier
from recon_kit.study.withheld import withheld_samples
from recon_kit.viz.picture import COLOURS, Picture

ENTRIES = {
    "ours": {
        "mri_auto": "recon-kit auto",
        "mri_pam": "recon-kit pam",
        "mri_ddtf": "recon-kit ddtf",
        "pet_auto": "recon-kit auto",
        "pet_pam": "recon-kit pam",
        "pet_osem": "recon-kit osem",
        "coils_auto": "recon-kit auto",
        "withheld_auto": "recon-kit auto",
        "measured_auto": "recon-kit auto",
        "measured_unrolled": "recon-kit unrolled",
        "measured_pam": "recon-kit pam",
        "measured_tv": "recon-kit tv",
        "quiet_auto": "recon-kit auto",
        "quiet_with_noise_scan": "recon-kit auto, with a noise scan",
        "new_people": "recon-kit",
        "many_coils": "auto, one 256² slice at R4",
        "projector": "recon-kit",
        "mwcnn": "compact MWCNN",
        "ircnn": "IRCNN",
        "bm3d": "BM3D",
        "dncnn": "DnCNN",
        "one_slice": "auto, one 256² MRI slice",
        "ten_slices": "auto, ten 256² MRI slices",
        "hundred_slices": "auto, a hundred 256² MRI slices",
        "ten_times_the_pixels": "auto, one 810² MRI slice",
        "large_pet": "auto, one 512² PET scan",
        "joint": "one joint 256² pair",
        "first_picture": "auto, in a new process",
    },
    "peers": {
        "sigpy_tv": "SigPy TV",
        "sigpy_coils": "SigPy ESPIRiT + L1-wavelet",
        "sigpy_withheld": "SigPy ESPIRiT + L1-wavelet",
        "sigpy_measured": "SigPy ESPIRiT + L1-wavelet",
        "grappa_measured": "GRAPPA",
        "grappa_quiet": "GRAPPA",
        "skimage_projector": "scikit-image",
        "deepinv_projector": "deepinv",
        "skimage_fbp_tv": "scikit-image FBP + TV",
        "deepinv_pnp": "deepinv HQS + FDnCNN",
        "sigpy_wavelet": "SigPy L1-wavelet",
        "deepinv_em": "deepinv EM + filter",
    },
    "bart_peer": dict.fromkeys(("bart_measured", "bart_quiet"), "BART ESPIRiT + L1-wavelet"),
}
PET_TEST = ("P01", "P08", "P16", "P23")  # few, because the peers take many seconds for each


def with_coils(image: Any) -> rk.MRIScan:
    down, across = np.indices(image.shape) / len(image)
    phase = np.exp(2j * (down - across**2))
    return rk.simulate_mri(image * phase, rk.cartesian_mask(image.shape, 4), 0.005, coils=8)


def quiet_kspace(image: Any, coils: int, side: int) -> Any:
    """The middle of a finer image's k-space, so that even the outermost samples are signal."""
    down, across = np.mgrid[-1:1:256j, -1:1:256j]
    centres = 1.15 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    maps = (centres - across - 1j * down) ** -2
    seen = maps / np.linalg.norm(maps, axis=0).clip(4) * image * np.exp(2j * (down - across**2))
    middle = slice(128 - side // 2, 128 + side // 2)
    kspace = fourier(torch.tensor(seen)).numpy()[:, middle, middle]
    real, imaginary = np.random.default_rng(0).normal(0, QUIET_NOISE, (2, *kspace.shape))
    return (kspace + real + 1j * imaginary).astype(np.complex64)


def coil_inputs() -> dict[str, Any]:
    """The full k-space of the measured scans, and of the simulated ones with very little noise."""
    inputs = {f"measured_{n}": validation.measured_coils(n) for n in ("brain", "head", "folded")}
    for (name, layout), image in zip(QUIET.items(), validation.mri_images()[2:], strict=False):
        inputs[f"quiet_{name}"] = quiet_kspace(image, *layout)
    return inputs


def make_inputs() -> dict[str, Any]:
    mri, pet = mri_cases(), [case for case in pet_cases() if case.name in PET_TEST]
    mask = rk.radial_mask((256, 256), acceleration=5)
    splits = {
        "mri_test": [(case.truth, case.scan) for case in mri],
        "pet_test": [(case.truth, case.scan) for case in pet],
        "mri_validation": [
            (x, rk.simulate_mri(x, mask, 2e-4)) for x in validation.mri_images()[:3]
        ],
        "pet_validation": [(x, rk.simulate_pet(x)) for x in validation.pet_images()[:2]],
        "coils_test": [(case.truth, with_coils(case.truth)) for case in mri[::4]],
        "coils_validation": [(x, with_coils(x)) for x in validation.mri_images()[:2]],
    }
    fdncnn = public_layers("FDnCNN_gray").state_dict()  # the peers cannot import our package
    inputs: dict[str, Any] = {f"fdncnn_{name}": value.numpy() for name, value in fdncnn.items()}
    inputs["bfloat16"] = network_precision(torch.device("cpu")) == torch.bfloat16
    inputs |= {f"set12_{n}": image for n, image in enumerate(public_images("set12", "test"))}
    measured: Any = rk.load_scan(fetch("kspace-8coil")[0], axes="coils")
    hidden = withheld_samples(measured.mask)
    inputs |= {"withheld_data": measured.data, "withheld_test": hidden}
    inputs["withheld_validation"] = withheld_samples(measured.mask & ~hidden, seed=1)
    inputs |= coil_inputs()
    for name, pairs in splits.items():
        inputs[f"{name}_truth"] = np.stack([truth for truth, _ in pairs])
        inputs[f"{name}_data"] = np.stack([scan.data for _, scan in pairs])
    return inputs


def measure(python: str, module: str, entry: str, inputs: Path) -> list[dict[str, Any]]:
    command = [python, "-m", "benchmarks.worker", module, entry, str(inputs)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(f"{entry}\n{output}", end="", flush=True)
    rows = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    return [{"method": ENTRIES[module][entry], **row} for row in rows]


def draw(table: pd.DataFrame) -> Picture:
    picture = Picture(11, 4.2)
    titles = {"mri": "MRI, M01–M15", "pet": f"PET, {', '.join(PET_TEST)}"}
    for axes, (task, title) in zip(picture.subplots(1, 2), titles.items(), strict=True):
        methods = table[table["task"] == task].groupby("method", sort=False)
        for colour, (method, rows) in zip(COLOURS, methods, strict=False):
            style = "o-" if method.startswith("recon-kit") else "s--"
            axes.semilogx(rows["seconds"], rows["psnr"], style, color=colour, label=method)
        axes.set(title=title, xlabel="seconds per image", ylabel="mean PSNR (dB)")
        axes.set_xticks([0.1, 0.3, 1, 3, 10], ["0.1", "0.3", "1", "3", "10"])
        axes.tick_params(which="minor", labelbottom=False)
        axes.grid(alpha=0.25, which="both")
        axes.legend(
            frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, fontsize=9
        )
    return picture


def save(rows: list[dict[str, Any]], out: Path) -> None:
    columns = ["task", "method", "effort", "setting", "psnr", "whole image", "error", "seconds"]
    columns += ["peak MB", "added MB"]
    table = pd.DataFrame(rows, columns=columns).round(
        {"psnr": 2, "whole image": 2, "error": 3, "seconds": 4}
    )
    record(table.sort_values("task", kind="stable"), out / "benchmark.csv")
    if {"mri", "pet"} <= set(table["task"]):
        draw(table).savefig(out / "quality-against-time.png")


def main(peers: str, only: list[str] | None, out: Path) -> None:
    rows = []
    interpreters = {"ours": sys.executable, "peers": peers}
    if shutil.which("bart"):
        interpreters["bart_peer"] = sys.executable
    else:
        print("BART is not installed, so its rows are left out.")
    with tempfile.TemporaryDirectory() as scratch:
        inputs = Path(scratch, "inputs.npz")
        np.savez(inputs, **make_inputs())
        for module, python in interpreters.items():
            for entry in (each for each in ENTRIES[module] if not only or each in only):
                rows += measure(python, module, entry, inputs)
                if not only:
                    save(rows, out)  # after each entry, so that a broken run keeps the rest


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", required=True, help="the Python of the peers' environment")
    entries = [entry for module in ENTRIES.values() for entry in module]
    parser.add_argument("--only", nargs="+", choices=entries, help="print these, and save nothing")
    parser.add_argument("--out", type=Path, default=Path("results"))
    main(**vars(parser.parse_args()))
