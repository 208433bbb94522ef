"""``auto``'s time for each slice on a GPU, and its distance from the CPU: python -m benchmarks.gpu

Every method also runs once on both devices. Without a GPU, nothing is recorded.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

import recon_kit as rk
from benchmarks.provenance import record
from recon_kit.data.public import resized
from recon_kit.methods.registry import METHODS
from recon_kit.physics.mri.scans import calibrated_batch

SLICES = 32


def stacks() -> dict[str, Callable[[], list[Any]]]:
    """Each call makes new scans, so that their calibration is timed too."""
    heads = np.stack(SLICES * [rk.example_image("head")])
    mask = rk.cartesian_mask(heads.shape[1:], 4)
    coils = rk.simulate_mri(heads + 0j, mask, 0.01, coils=8)
    return {
        "one coil": lambda: rk.simulate_mri(heads, mask, 0.01),
        "eight coils, maps given": lambda: rk.simulate_mri(heads + 0j, mask, 0.01, coils=8),
        "eight coils, maps estimated": lambda: [rk.MRIScan(each.data, mask) for each in coils],
        "PET": lambda: rk.simulate_pet(heads),
    }


def times() -> Iterator[dict[str, Any]]:
    for name, make in stacks().items():
        rk.reconstruct(make(), device="cuda")  # The first call loads the kernels.
        scans, started = make(), time.perf_counter()
        calibrated_batch(scans)
        calibrated = time.perf_counter()
        rk.reconstruct(scans, device="cuda")
        seconds = {"calibration": calibrated - started, "solver": time.perf_counter() - calibrated}
        yield {"scan": name} | {f"{k} (ms)": 1000 * v / SLICES for k, v in seconds.items()}


def agreement() -> Iterator[dict[str, Any]]:
    """The PSNR of every method on both devices. A GPU's networks run in 16 bits."""
    head = resized(rk.example_image("head"), (48, 48))
    scans = {
        "MRI": rk.simulate_mri(head, rk.radial_mask(head.shape, 16), 0.01),
        "PET": rk.simulate_pet(head),
    }
    for kind, scan in scans.items():
        for name in (name for name, method in METHODS.items() if method.takes(scan)):
            options = {"iterations": 20} if name == "wu2024" else {}
            yield {"scan": kind, "method": name} | {
                device: rk.psnr(rk.reconstruct(scan, name, device=device, **options).image, head)
                for device in ("cpu", "cuda")
            }


def main(folder: Path = Path("results")) -> None:
    if not torch.cuda.is_available():
        print("There is no GPU, so its tables are left as they are.")
        return
    for name, rows in {"gpu-times": times, "gpu-methods": agreement}.items():
        table = pd.DataFrame(rows()).round(2).assign(gpu=torch.cuda.get_device_name())
        record(table, folder / f"{name}.csv")
        print(table.to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
