"""Choose the blur that finds an image's smooth phase: python -m benchmarks.tune_phase

``auto`` reconstructs every validation scan of several coils that ``make bench`` scores. The width
with the highest mean PSNR is the one to use in ``smooth_phase``.
"""

from functools import partial
from pathlib import Path
from unittest import mock

import pandas as pd
import torch

import recon_kit as rk
from benchmarks import coil_scoring
from benchmarks.provenance import record
from benchmarks.run import coil_inputs
from recon_kit.physics.fourier import blur

WIDTHS = (1.75, 2.5, 3.5, 5.0)  # in pixels
TEST_SCAN = "head"


def smooth_phase(width: float, image: torch.Tensor) -> torch.Tensor:
    blurred = blur(image.detach(), width)
    return torch.where(blurred == 0, 1, blurred.sgn())


def main() -> None:
    inputs, rows = coil_inputs(), []
    for task, scans in coil_scoring.TASKS.items():
        for name, sampling in (scan for scan in scans if scan[0] != TEST_SCAN):
            full = inputs[f"{task}_{name}"]
            scan = rk.MRIScan(full * coil_scoring.columns(full.shape[-1], sampling))
            row = {"scan": f"{name} {sampling}"}
            for width in WIDTHS:
                candidate = partial(smooth_phase, width)
                with mock.patch("recon_kit.methods.augmentation.smooth_phase", candidate):
                    row[str(width)] = coil_scoring.scores(rk.reconstruct(scan).image, full)["psnr"]
            print(row, flush=True)
            rows.append(row)
    table = pd.DataFrame(rows)
    print(table.mean(numeric_only=True))
    record(table.round(2), Path("results", "phase-width.csv"))


if __name__ == "__main__":
    main()
