"""Training in rounds, with work between them that a resumed run must not lose."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.networks.storage import read_tensors, write_tensors
from recon_kit.training import parallel
from recon_kit.training.loop import Loss

Curve = list[dict[str, Any]]  # a row for each round, which the weights keep as a note
POINTS, VALIDATION_BATCHES = 20, 6


@dataclass(frozen=True)
class Run:
    network: nn.Module
    fit: Callable[[Loss, float], list[float]]  # to a share of the budget; gives every loss so far
    file: Path
    steps: int  # about as many as the budget allows
    seed: int
    device: torch.device

    def recall(self) -> tuple[dict[str, Tensor], Curve]:
        if not self.file.exists():
            return {}, []
        tensors, description = read_tensors(self.file)
        return tensors, description["curve"]

    def remember(self, tensors: dict[str, Tensor], curve: Curve) -> None:
        if parallel.rank() == 0:
            write_tensors(self.file, tensors, {"kind": "rounds", "curve": curve})


def monitored(run: Run, loss: Loss, validation: Loss | None) -> Curve:
    """Train, and note the mean loss now and then. ``validation`` decides nothing."""
    curve = run.recall()[1]
    for point in range(len(curve), POINTS):
        losses = run.fit(loss, (point + 1) / POINTS)
        since = min(int(curve[-1]["step"]) if curve else 0, len(losses) - 1)
        row: dict[str, Any] = {"step": len(losses), "training": float(np.mean(losses[since:]))}
        if validation is not None:
            with torch.no_grad():
                batches = map(np.random.default_rng, range(VALIDATION_BATCHES))
                values = [validation(run.network, rng, run.device).item() for rng in batches]
            row["validation"] = float(np.mean(values))
        curve.append(row)
        run.remember({}, curve[: POINTS - 1])  # a larger budget can then prolong the last round
    return curve
