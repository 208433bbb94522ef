"""Training in rounds, and the curve that has a row for each round."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from recon_kit.atomic import write_atomically
from recon_kit.networks.storage import read_tensors, write_tensors
from recon_kit.training import parallel
from recon_kit.training.step import Loss
from recon_kit.viz.plots import plot_curves

Curve = list[dict[str, Any]]  # A row for each round. It is also saved in the weights' notes.
CURVE_TABLE, CURVE_PICTURE = ".curve.csv", ".curve.png"
VALIDATION_BATCHES = 6


@dataclass(frozen=True)
class Run:
    """A network in training, and the ``file`` that keeps the state between its rounds."""

    network: nn.Module
    fit: Callable[[Loss, float], list[float]]  # Trains to a share of the budget; gives all losses.
    file: Path
    steps: int  # The budget in steps. It is an estimate if the budget is in minutes.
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


def validation_loss(run: Run, loss: Loss) -> float:
    """The mean loss over the same batches in every round, so that rounds can be compared."""
    with torch.no_grad():
        batches = map(np.random.default_rng, range(VALIDATION_BATCHES))
        return float(np.mean([loss(run.network, rng, run.device).item() for rng in batches]))


def save_curve(curve: Curve, weights: Path) -> Path:
    """Write the curve beside the weights, as a table and as a plot. Returns the plot's path."""
    table = pd.DataFrame(curve).select_dtypes("number").set_index("step")
    lines = {name: (values.index, values) for name, values in table.items()}
    label = "loss" if "training" in table else "PSNR on the training scans (dB)"
    write_atomically(weights.with_suffix(CURVE_TABLE), table.to_csv(lineterminator="\n"))
    write_atomically(weights.with_suffix(CURVE_PICTURE), plot_curves(lines, "step", label).png())
    return weights.with_suffix(CURVE_PICTURE)
