"""The training loop. It takes any network, loss and device, and resumes after an interruption."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import tqdm

from recon_kit.arrays import check_count, check_number
from recon_kit.devices import choose_device, memory_advice, network_precision
from recon_kit.networks.storage import read_tensors, write_tensors
from recon_kit.training import parallel
from recon_kit.training.muon import Muon

Loss = Callable[[nn.Module, np.random.Generator, torch.device], Tensor]


@memory_advice()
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
    checkpoint_seconds: float = 30.0,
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
    if (steps is None) == (minutes is None):
        raise ValueError("Give the training budget as either steps or minutes.")
    if steps is None:
        budget = 60 * check_number(minutes, "minutes", positive=True)
    else:
        budget = check_count(steps, "steps")
    device = choose_device(device)
    network.to(device, memory_format=torch.channels_last).train().requires_grad_()  # type: ignore[call-overload]
    optimisers = _optimisers(network, adam_rate, muon_rate)
    rates = [optimiser.param_groups[0]["lr"] for optimiser in optimisers]
    scaler = torch.amp.GradScaler(enabled=network_precision(device) == torch.float16)
    losses: list[float] = []
    seconds = 0.0
    sums: dict[str, Tensor] = {}  # The sums of the weights to average, and their "count".
    if checkpoint is not None and checkpoint.exists():
        losses, seconds, sums = _resume(checkpoint, network, optimisers, origin)
    parallel.start_alike(network, len(losses), device)
    rank = parallel.rank()

    def spent() -> float:
        return min((seconds if steps is None else len(losses)) / budget, 1.0)

    saved_at = seconds
    layout = "{l_bar}{bar}| {remaining} left{postfix}"
    with tqdm(
        total=1.0,
        initial=spent(),
        bar_format=layout,
        mininterval=1,
        disable=not progress or rank > 0 or spent() >= until,
        leave=until >= 1,
    ) as bar:
        while spent() < until:
            started = time.perf_counter()
            # Seeding by step makes a resumed run draw the batches that it would have drawn.
            value = loss(network, np.random.default_rng([seed, len(losses), rank]), device)
            mean = parallel.mean_over_processes(value).item()
            if not np.isfinite(mean):
                raise FloatingPointError(
                    f"The loss is {mean} at step {len(losses)}. Lower the learning rate."
                )
            network.zero_grad()
            scaler.scale(value).backward()
            parallel.average_gradients(network)
            for optimiser in optimisers:
                scaler.unscale_(optimiser)
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            for optimiser, rate in zip(optimisers, rates, strict=True):
                warm_up = min((len(losses) + 1) / 30, 1)
                optimiser.param_groups[0]["lr"] = rate * warm_up * (1 - spent())
                scaler.step(optimiser)
            scaler.update()
            losses.append(mean)
            # All processes count the same time, so they use the same rates and stop together.
            seconds += parallel.mean_seconds(time.perf_counter() - started, device)
            if spent() > 1 - averaged:
                _add_weights(sums, network)
            else:
                sums.clear()  # A resumed run with a larger budget starts its average later.
            bar.set_postfix_str(f"step {len(losses)}, loss {np.mean(losses[-200:]):.4g}", False)
            bar.update(spent() - bar.n)
            due = seconds - saved_at >= checkpoint_seconds or spent() >= until
            if checkpoint and due and rank == 0:
                _save(checkpoint, network, optimisers, losses, seconds, sums, origin)
                saved_at = seconds
    parallel.wait_for_all()  # The next call reads the checkpoint, so it must be complete.
    if sums and spent() >= 1:
        count = sums.pop("count")
        network.load_state_dict({name: total / count for name, total in sums.items()})
    network.eval()
    return losses


def _add_weights(sums: dict[str, Tensor], network: nn.Module) -> None:
    for name, value in (network.state_dict() | {"count": torch.ones(())}).items():
        sums[name] = sums.get(name, 0) + value.cpu().double()


def fits(checkpoint: Path, network: nn.Module) -> bool:
    """Whether the checkpoint holds a network of this architecture."""
    stored = read_tensors(checkpoint)[0]
    shapes = {name: value.shape for name, value in stored.items() if name.startswith("network/")}
    return shapes == {f"network/{name}": v.shape for name, v in network.state_dict().items()}


def _optimisers(
    network: nn.Module, adam_rate: float, muon_rate: float | None
) -> list[torch.optim.Optimizer]:
    if muon_rate is None:
        return [torch.optim.Adam(network.parameters(), lr=adam_rate)]
    kernels: list[Tensor] = []
    others: list[Tensor] = []
    for name, weight in network.named_parameters():
        (kernels if name.startswith("body.") and weight.ndim == 4 else others).append(weight)
    adam = torch.optim.Adam(others, lr=adam_rate, betas=(0.9, 0.99))
    return [adam, Muon(kernels, muon_rate)] if kernels else [adam]


def _save(
    path: Path,
    network: nn.Module,
    optimisers: list[torch.optim.Optimizer],
    losses: list[float],
    seconds: float,
    sums: dict[str, Tensor],
    origin: dict[str, str] | None,
) -> None:
    tensors = {f"network/{name}": value for name, value in network.state_dict().items()}
    for number, optimiser in enumerate(optimisers):
        for index, state in optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser{number}/{index}/{key}": value for key, value in state.items()}
    tensors |= {f"sums/{name}": value for name, value in sums.items()}
    tensors["losses"] = torch.tensor(losses)
    write_tensors(path, tensors, {"kind": "checkpoint", "seconds": seconds, "origin": origin})


def _resume(
    path: Path,
    network: nn.Module,
    optimisers: list[torch.optim.Optimizer],
    origin: dict[str, str] | None,
) -> tuple[list[float], float, dict[str, Tensor]]:
    tensors, description = read_tensors(path)
    recorded = description.get("origin")  # Earlier releases recorded none.
    if origin and recorded and origin != recorded:
        changed = [name for name in origin | recorded if origin.get(name) != recorded.get(name)]
        raise ValueError(
            f"{path} is from a run with different {' and '.join(changed)}. To start a new run,"
            " choose another --out. To fine-tune that run's weights, also pass them as --init."
        )

    def under(prefix: str) -> dict[str, Tensor]:
        return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

    try:
        network.load_state_dict(under("network/"))
    except RuntimeError as error:
        raise ValueError(f"{path} is not this network's checkpoint. Use another folder.") from error
    for number, optimiser in enumerate(optimisers):
        state: dict[int, dict[str, Any]] = {}
        for name, value in under(f"optimiser{number}/").items():
            index, key = name.split("/")
            state.setdefault(int(index), {})[key] = value
        optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
    return tensors["losses"].tolist(), description["seconds"], under("sums/")
