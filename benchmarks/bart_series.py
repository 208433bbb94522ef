"""BART's temporal TV and local low rank, with their best weights for the series that is scored."""

import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.worker import climb
from recon_kit.arrays import Array
from recon_kit.data.simulation import simulated_coils
from recon_kit.study.benchmark import Case
from recon_kit.study.series import COILS, series_scores

ITERATIONS, LONGER = 100, 400  # for the search, and to check that its winner has converged
# Each prior's options for its weights, and the weights from which the search starts.
PRIORS: dict[str, tuple[Callable[..., str], tuple[float, ...]]] = {
    "BART temporal TV + wavelets": (
        lambda in_time, in_space: f"-RT:1024:0:{in_time} -RW:3:0:{in_space} -u0.1 -C4",
        (0.004, 0.0005),
    ),
    "BART local low rank": (lambda weight, block: f"-RL:3:3:{weight} -b{block:.0f} -e", (0.002, 8)),
}


def bart_rows(case: Case) -> Iterator[dict[str, Any]]:
    """The maps come from the time average. That fails for echoes, which get the true maps."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        kspace = np.stack([scan.data for scan in case.scan])
        _write(folder / "kspace", kspace)
        if case.name == "echoes":
            _write(folder / "maps", simulated_coils(kspace.shape[2:], COILS)[None])
        else:
            _write(folder / "mean", (kspace.sum(0) / np.count_nonzero(kspace, 0).clip(1))[None])
            _bart(folder, "ecalib -m1 -c0 mean maps")
        for label, (options, start) in PRIORS.items():

            @cache
            def row(weights: tuple[float, ...], iterations: int, options: Any = options) -> Any:
                started = time.perf_counter()
                _bart(folder, f"pics -S -w1 -i{iterations} {options(*weights)} kspace maps image")
                seconds = time.perf_counter() - started
                image = np.fromfile(folder / "image.cfl", "<c8").reshape(case.truth.shape)
                settings = f"-i{iterations} {options(*weights)}"
                return series_scores(image, case) | {"seconds": seconds, "settings": settings}

            best = climb(lambda *weights, row=row: row(weights, ITERATIONS)["psnr"], start)
            runs = [row(best, ITERATIONS), row(best, LONGER)]
            yield {"image": case.name, "method": label, **max(runs, key=lambda each: each["psnr"])}


def _write(path: Path, values: Array) -> None:
    """BART's first axis varies fastest, and time is its eleventh."""
    frames, coils, rows, cols = values.shape
    path.with_suffix(".hdr").write_text(
        f"# Dimensions\n{cols} {rows} 1 {coils} {'1 ' * 6}{frames}\n"
    )
    values.astype("<c8").tofile(path.with_suffix(".cfl"))


def _bart(folder: Path, arguments: str) -> None:
    subprocess.run(["bart", *arguments.split()], cwd=folder, check=True, capture_output=True)
