"""BART's entry. It calls the ``bart`` command, which Debian's package of that name installs."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.worker import Inputs, Rows, measured_contest

START = {"measured": 0.004, "quiet": 0.0005}  # the weight from which each search starts


def bart_measured(inputs: Inputs, task: str = "measured") -> Rows:
    """ESPIRiT and 100 steps with L1-wavelets. The folded head gets two sets of maps."""
    with tempfile.TemporaryDirectory() as folder:

        def bart(*arguments: str) -> None:
            subprocess.run(["bart", *arguments], cwd=folder, check=True, capture_output=True)

        def prepare(kspace: Any) -> tuple[int, int, int]:
            coils, rows, cols = kspace.shape
            sets = 2 if kspace.shape == inputs["measured_folded"].shape else 1
            Path(folder, "kspace.hdr").write_text(f"# Dimensions\n{rows} {cols} 1 {coils}\n")
            kspace.transpose(0, 2, 1).astype("<c8").tofile(Path(folder, "kspace.cfl"))
            bart("ecalib", f"-m{sets}", "kspace", "maps")
            return sets, cols, rows

        def solve(shape: tuple[int, int, int], weight: float) -> Any:
            bart("pics", "-S", "-e", "-l1", "-i100", f"-r{weight}", "kspace", "maps", "image")
            images = np.fromfile(Path(folder, "image.cfl"), "<c8").reshape(shape)
            return np.linalg.norm(images, axis=0).T

        yield from measured_contest(inputs, prepare, solve, START[task], task=task)


bart_quiet = partial(bart_measured, task="quiet")
