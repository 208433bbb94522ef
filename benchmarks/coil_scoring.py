"""The package's scoring of measured coils, also for the environment that has no recon-kit."""

import runpy
from pathlib import Path
from typing import Any

_scoring = runpy.run_path(str(Path(__file__).parents[1] / "recon_kit/study/coil_scoring.py"))
columns, root_sum_of_squares = _scoring["columns"], _scoring["root_sum_of_squares"]

CASES = [(name, each) for name in ("brain", "head") for each in _scoring["SAMPLINGS"]]
CASES += [("folded", "R2"), ("folded", "R3")]
# Simulated scans with very little noise: each one's number of coils, and its side.
QUIET = {"12 coils, 128²,": (12, 128), "16 coils, 96²,": (16, 96), "32 coils, 64²,": (32, 64)}
QUIET_NOISE = 2e-4
TASKS = {"measured": CASES, "quiet": [(name, each) for name in QUIET for each in ("R3", "random")]}


def scores(image: Any, kspace: Any) -> dict[str, float]:
    """PSNR against the image of the full ``kspace``."""
    return _scoring["body_scores"](image, root_sum_of_squares(kspace))
