"""The package's scoring of measured coils, also for the environment that has no recon-kit."""

import runpy
from pathlib import Path
from typing import Any

_scoring = runpy.run_path(str(Path(__file__).parents[1] / "recon_kit/study/coil_scoring.py"))
columns, root_sum_of_squares = _scoring["columns"], _scoring["root_sum_of_squares"]

CASES = [(name, each) for name in ("brain", "head") for each in _scoring["SAMPLINGS"]]
CASES += [("folded", "R2"), ("folded", "R3")]


def scores(image: Any, kspace: Any) -> dict[str, float]:
    """PSNR against the image of the full ``kspace``."""
    return _scoring["body_scores"](image, root_sum_of_squares(kspace))
