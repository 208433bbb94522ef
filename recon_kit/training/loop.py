"""The training loop, which resumes after an interruption, and the rounds that make its curve."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from tqdm import tqdm

from recon_kit.arrays import check_count, check_number
from recon_kit.atomic import write_atomically
from recon_kit.devices import choose_device, memory_advice
from recon_kit.networks.pretrained import read_tensors, write_tensors
from recon_kit.training import parallel
from recon_kit.training.step import Loss, Stepper
from recon_kit.viz.plots import plot_curves

CHECKPOINT_SECONDS = 30.0
RAMP_STEPS = 30  # The learning rates rise over these first steps.
STEPS_AHEAD = 8  # A GPU gets this many steps before their losses are read, so that it stays busy.
Curve = list[dict[str, Any]]  # A row for each round. It is also saved in the weights' notes.
CURVE_TABLE, CURVE_PICTURE = ".curve.csv", ".curve.png"
VALIDATION_BATCHES = 6


def train(
    network: nn.Module,
    loss: Loss,
    *,
    steps: int | None = None,
    minutes: float | None = None,
    until: float = 1.0,
    averaged: float = 0.0,
    adam_rate: float = 3e-3,
    muon_rate: float | None = 8e-3,
    checkpoint: Path | None = None,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
    origin: dict[str, str] | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    progress: bool = True,
) -> list[float]:
    """Train ``network`` in place for ``steps`` or for ``minutes``, and return each step's loss.

    ``loss(network, rng, device)`` draws a batch and returns its loss. The learning rates fall
    linearly to zero over the budget, which includes what an existing ``checkpoint`` has used.
    ``origin`` names the run's inputs, such as its data. A checkpoint of another origin is refused.
    With ``until``, the run pauses at that share of the budget, and can continue with another loss.
    The final weights are the mean over the last share ``averaged`` of the budget.
    The Muon optimiser trains the convolution kernels in ``network.body``, and Adam trains the
    other weights. If ``muon_rate`` is None, Adam trains them all.
    Within a :func:`parallel.process_group`, each process draws its own batches.
    """
    training = Training(
        network,
        adam_rate,
        muon_rate,
        choose_device(device),
        steps=steps,
        minutes=minutes,
        averaged=averaged,
        checkpoint=checkpoint,
        origin=origin,
        seed=seed,
    )
    return training.fit(loss, until, checkpoint_seconds, progress)


@dataclass
class Training:
    """The state of :func:`train`, for a run that pauses and continues without a new start."""

    network: nn.Module
    adam_rate: float
    muon_rate: float | None
    device: torch.device
    steps: int | None = None
    minutes: float | None = None
    averaged: float = 0.0
    checkpoint: Path | None = None
    origin: dict[str, str] | None = None
    seed: int = 0

    @memory_advice()
    def __post_init__(self) -> None:
        if (self.steps is None) == (self.minutes is None):
            raise ValueError("Give the training budget as either steps or minutes.")
        if self.steps is None:
            self.budget = 60 * check_number(self.minutes, "minutes", positive=True)
        else:
            self.budget = check_count(self.steps, "steps")
        self.network.to(self.device, memory_format=torch.channels_last).requires_grad_()  # type: ignore[call-overload]
        self.stepper = Stepper(self.network, self.adam_rate, self.muon_rate, self.device)
        self.losses: list[float] = []
        self.seconds = 0.0
        self.sums: dict[str, Tensor] = {}  # The sums of the weights to average, and their "count".
        if self.checkpoint is not None and self.checkpoint.exists():
            self._resume(self.checkpoint)
        parallel.start_alike(self.network, len(self.losses), self.device)

    def spent(self, ahead: int = 0) -> float:
        """The share of the budget that is used, after so many more steps."""
        used = self.seconds if self.steps is None else len(self.losses) + ahead
        return min(used / self.budget, 1.0)

    @memory_advice()
    def fit(
        self,
        loss: Loss,
        until: float = 1.0,
        checkpoint_seconds: float = CHECKPOINT_SECONDS,
        progress: bool = True,
    ) -> list[float]:
        """Train up to the share ``until`` of the budget, and return all losses so far."""
        self.network.train()
        saved_at, is_first = self.seconds, parallel.rank() == 0
        with tqdm(
            total=1.0,
            initial=self.spent(),
            bar_format="{l_bar}{bar}| {remaining} left{postfix}",
            mininterval=1,
            disable=not (progress and is_first and self.spent() < until),
            leave=until >= 1,
        ) as bar:
            while self.spent() < until:
                self._advance(loss, until)
                recent = np.nanmean(self.losses[-200:])
                bar.set_postfix_str(f"step {len(self.losses)}, loss {recent:.4g}", False)
                bar.update(self.spent() - bar.n)
                is_due = self.seconds - saved_at >= checkpoint_seconds or self.spent() >= until
                if self.checkpoint and is_due and is_first:
                    self._save(self.checkpoint)
                    saved_at = self.seconds
        parallel.wait_for_all()  # The checkpoint must be complete before any process reads it.
        if self.sums and self.spent() >= 1:
            means = {name: total / self.sums["count"] for name, total in self.sums.items()}
            del means["count"]
            self.network.load_state_dict(means)
        self.network.eval()
        return list(self.losses)

    def _advance(self, loss: Loss, until: float) -> None:
        """Take the next steps, and read their losses."""
        self.stepper.prepare(loss)
        started, values = time.perf_counter(), []
        for ahead in range(STEPS_AHEAD if self.device.type == "cuda" else 1):
            if self.spent(ahead) >= until:
                break
            number = len(self.losses) + ahead
            share = min((number + 1) / RAMP_STEPS, 1) * (1 - self.spent(ahead))
            # Seeding by step makes a resumed run draw the batches that it would have drawn.
            rng = np.random.default_rng([self.seed, number, parallel.rank()])
            values.append(self.stepper.step(loss, rng, share))
        losses = torch.stack(values).flatten().tolist()
        if not np.isfinite(losses).any():
            raise FloatingPointError(
                f"The loss is {losses[0]} at step {len(self.losses)}. Lower the learning rate."
            )
        self.losses += losses
        # All processes count the same time, so they use the same rates and stop together.
        self.seconds += parallel.mean_seconds(time.perf_counter() - started, self.device)
        if self.spent() > 1 - self.averaged:
            for name, value in (self.network.state_dict() | {"count": torch.ones(())}).items():
                self.sums[name] = self.sums.get(name, 0) + value.cpu().double()
        else:
            self.sums.clear()  # A resumed run with a larger budget starts its average later.

    def _save(self, path: Path) -> None:
        tensors = {f"network/{name}": value for name, value in self.network.state_dict().items()}
        for number, optimiser in enumerate(self.stepper.optimisers):
            for index, state in optimiser.state_dict()["state"].items():
                tensors |= {f"optimiser{number}/{index}/{key}": v for key, v in state.items()}
        tensors |= {f"sums/{name}": value for name, value in self.sums.items()}
        tensors["losses"] = torch.tensor(self.losses)
        description = {"kind": "checkpoint", "seconds": self.seconds, "origin": self.origin}
        write_tensors(path, tensors, description)

    def _resume(self, path: Path) -> None:
        tensors, description = read_tensors(path)
        origin, recorded = self.origin, description.get("origin")  # Earlier releases recorded none.
        if origin and recorded and origin != recorded:
            changed = [key for key in origin | recorded if origin.get(key) != recorded.get(key)]
            raise ValueError(
                f"{path} is from a run with different {' and '.join(changed)}. To start a new run,"
                " choose another --out. To fine-tune that run's weights, also pass them as --init."
            )

        def under(prefix: str) -> dict[str, Tensor]:
            return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

        try:
            self.network.load_state_dict(under("network/"))
        except RuntimeError as error:
            message = f"{path} is not this network's checkpoint. Use another folder."
            raise ValueError(message) from error
        for number, optimiser in enumerate(self.stepper.optimisers):
            state: dict[int, dict[str, Any]] = {}
            for name, value in under(f"optimiser{number}/").items():
                index, key = name.split("/")
                state.setdefault(int(index), {})[key] = value
            optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
        self.losses, self.seconds = tensors["losses"].tolist(), description["seconds"]
        self.sums = under("sums/")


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
