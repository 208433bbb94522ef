"""Run a preset, or resume it, and save its weights."""

import copy
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from recon_kit.arrays import check_count, check_number
from recon_kit.data.public import normalise, resized
from recon_kit.devices import choose_device
from recon_kit.networks.mwcnn import StepNetwork
from recon_kit.networks.pretrained import load_network, read_tensors, save_network, weights_file
from recon_kit.priors.noise import LEVELS
from recon_kit.training import parallel
from recon_kit.training.images import digest, listing, own_files, own_pools, public_pools
from recon_kit.training.loop import Curve, Run, Training, save_curve, validation_loss
from recon_kit.training.patches import Pool, check_patch_size
from recon_kit.training.recipes import RECIPES, Recipe, Stage
from recon_kit.training.step import Loss

STEPS_PER_MINUTE = 300  # Split training prepares its scans for about this many.
ROUNDS = 20  # The curve has a point after each.
FINE_TUNING_RATE = 0.1  # A share of the preset's learning rates, which suit a new network.


def train_preset(model: str, out: str | Path = "runs", **options: Any) -> Path:
    """``recon-kit train`` from Python, with the same options. The papers' presets are left out."""
    if model not in RECIPES:
        raise ValueError(f"Unknown preset {model!r}. Choose from: {', '.join(RECIPES)}.")
    return train_model(model, RECIPES[model], Path(out), **options)


def train_model(
    model: str,
    recipe: Recipe,
    out: Path,
    *,
    data: str | Path | None = None,
    init: str | Path | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    level: float | None = None,
    batch: int | None = None,
    patch: int | None = None,
    seed: int = 0,
    device: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Train a preset, or resume it, in the folder ``out``. Returns the path of the weights.

    ``init`` names weights to fine-tune. The 25 networks of a bank share the ``minutes``, but each
    takes all the ``steps``.
    """
    if level is not None and model != "mwcnn-paper":
        raise ValueError("Only mwcnn-paper is trained at one level of your choice.")
    chosen_device = choose_device(device)
    if data or chosen_device.type != "cuda":
        recipe = replace(recipe, **recipe.for_small_runs)
    start = None
    if init is not None:
        start, recipe = _initial_network(init, model, recipe), _for_fine_tuning(recipe)
    stages = tuple(
        replace(
            stage,
            batch=check_count(stage.batch if batch is None else batch, "batch", 1),
            side=check_count(stage.side if patch is None else patch, "patch", 16),
        )
        for stage in recipe.stages
    )
    levels = _levels_by_file(model, out, recipe.level if level is None else level)
    if init is not None and weights_file(init).resolve() in map(Path.resolve, levels):
        raise ValueError(f"Training would overwrite {init}. Choose another --out.")
    options: dict[str, Any]
    if minutes is None:
        options = {"steps": check_count(recipe.steps if steps is None else steps, "steps")}
    elif steps is None:
        options = {"minutes": check_number(minutes, "minutes", positive=True) / len(levels)}
    else:
        raise ValueError("Give the training budget as either steps or minutes.")
    for path in levels:
        if path.exists() and not (overwrite or path.with_suffix(".checkpoint").exists()):
            raise FileExistsError(
                f"{path} exists, and has no checkpoint to continue from. Choose another --out, or"
                " pass --overwrite."
            )
    files = own_files(Path(data)) if data else []
    pools = own_pools(files) if data else public_pools(recipe.data)
    pool, held_out = (_resized(each, recipe.shape) for each in pools)
    check_patch_size(pool, max(stage.side for stage in stages))
    recipe = replace(recipe, stages=stages)
    # Stored checkpoints have the hash of the images at this scale.
    images = [image for file in files for image in normalise(file.slices)]
    origin = {"training data": digest(images) if data else "public", "seed": str(seed)}

    with parallel.process_group(chosen_device) as own_device:
        if files and parallel.rank() == 0:
            print(listing(files))
        options |= {"origin": origin, "seed": seed, "device": own_device}
        for path, each in levels.items():
            if init is not None:
                origin["--init"] = _origin_of(init, path.with_suffix(".checkpoint"))
            _train_one(recipe, start, pool, held_out, path, each, options)
    return path.parent if model == "mwcnn-bank" else path


def _levels_by_file(model: str, out: Path, level: float | None) -> dict[Path, float | None]:
    """The weights to write, each with its noise level if it is trained at a single one."""
    if model == "mwcnn-bank":
        return {out / model / f"level-{each:02}.safetensors": each for each in LEVELS}
    if model == "mwcnn-paper":
        level = check_number(level, "level", positive=True)
        return {out / f"{model}-{level:g}.safetensors": level}
    return {out / f"{model}.safetensors": None}


def _initial_network(init: str | Path, model: str, recipe: Recipe) -> nn.Module:
    """The network in ``init``. It may have any size, but must be of the preset's kind."""
    network, expected = load_network(init), recipe.network()
    kinds = [(type(each), getattr(each, "config", {}).get("facts")) for each in (network, expected)]
    if kinds[0] != kinds[1]:
        raise ValueError(f"{init} is not the kind of network that `train {model}` makes.")
    return network


def _origin_of(init: str | Path, checkpoint: Path) -> str:
    """A file's hash. A shipped network is known by its name, since a release may change it."""
    weights = digest([weight.numpy() for weight in load_network(init).state_dict().values()])
    is_shipped = weights_file(init) != Path(init)
    stored = read_tensors(checkpoint)[1].get("origin") if checkpoint.exists() else None
    recorded = (stored or {}).get("--init", "")
    if recorded.isalnum() and (is_shipped or recorded == weights):  # Earlier ones hold a bare hash.
        return str(recorded)
    return f"shipped {init}" if is_shipped else f"file {weights}"


def _for_fine_tuning(recipe: Recipe) -> Recipe:
    """A trained network needs lower learning rates, and none of the easier early stages."""
    return replace(
        recipe,
        stages=(replace(recipe.stages[-1], solver_steps=None),),
        adam_rate=FINE_TUNING_RATE * recipe.adam_rate,
        muon_rate=recipe.muon_rate and FINE_TUNING_RATE * recipe.muon_rate,
        former_network=None,
    )


def _train_one(
    recipe: Recipe,
    start: nn.Module | None,
    pool: Pool,
    held_out: Pool,
    path: Path,
    level: float | None,
    options: dict[str, Any],
) -> None:
    """Train one network and save it. ``options`` go to :class:`Training`."""
    torch.manual_seed(options["seed"])
    network = recipe.network() if start is None else copy.deepcopy(start)
    checkpoint, rounds = path.with_suffix(".checkpoint"), path.with_suffix(".rounds")
    if recipe.former_network and checkpoint.exists() and not _holds(checkpoint, network):
        network = recipe.former_network()
    settings = {"averaged": recipe.averaged, "checkpoint": checkpoint, **options}
    training = Training(network, recipe.adam_rate, recipe.muon_rate, **settings)
    done_before = len(training.losses)
    if parallel.rank() == 0:
        print(f"{'Resuming' if done_before else 'Training'} {path} on {training.device}")
    if not done_before:
        rounds.unlink(missing_ok=True)

    steps = training.steps or round(STEPS_PER_MINUTE * options["minutes"])
    run = Run(network, training.fit, rounds, steps, training.seed, training.device)
    if recipe.procedure is None:
        curve = _train_in_rounds(recipe, run, pool, held_out, level)
    else:
        curve = recipe.procedure(run, pool, recipe.stages[0].batch, recipe.stages[0].side)
    if parallel.rank() == 0:
        spent = {"steps": len(training.losses), "minutes": round(training.seconds / 60, 1)}
        if spent["steps"] == done_before:
            advice = "Give it more --steps or --minutes, or choose another --out."
            warnings.warn(f"{checkpoint} had already used up this budget. {advice}", stacklevel=2)
        save_network(network, path, level=level, **spent, curve=curve)
        print(f"Saved {path} and {save_curve(curve, path)}")


def _holds(checkpoint: Path, network: nn.Module) -> bool:
    """Whether the checkpoint holds a network of this architecture."""
    stored = read_tensors(checkpoint)[0]
    shapes = {name: value.shape for name, value in stored.items() if name.startswith("network/")}
    return shapes == {f"network/{name}": v.shape for name, v in network.state_dict().items()}


def _train_in_rounds(
    recipe: Recipe, run: Run, pool: Pool, held_out: Pool, level: float | None
) -> Curve:
    """Train through the stages, and record the losses. The validation loss decides nothing."""

    @cache  # A loss holds its images on the device, and its CUDA graphs.
    def loss_of(stage: Stage, is_held_out: bool) -> Loss:
        assert recipe.loss is not None
        levels = {} if level is None else {"level": level}
        images = held_out if is_held_out else pool
        return recipe.loss(images, stage.batch, stage.side, run.device, **levels)

    def prepared(stage: Stage, is_held_out: bool = False) -> Loss:
        if isinstance(run.network, StepNetwork) and stage.solver_steps:
            run.network.steps = stage.solver_steps
        return loss_of(stage, is_held_out)

    curve = run.recall()[1]
    ends = [*np.linspace(0, 1, min(ROUNDS, run.steps) + 1), *(s.until for s in recipe.stages)]
    for until in np.unique(np.round(ends, 6)).tolist():
        stage = next(stage for stage in recipe.stages if until <= stage.until)
        losses = run.fit(prepared(stage), until)
        recent = losses[curve[-1]["step"] :] if curve else losses
        if curve and not recent:  # A resumed run has recorded this round already.
            continue
        curve.append(
            {"step": len(losses), "training": float(np.nanmean(recent)) if recent else None}
        )
        if held_out:
            curve[-1]["validation"] = validation_loss(run, prepared(recipe.stages[-1], True))
        run.remember({}, curve)
    return curve


def _resized(pool: Pool, shape: tuple[int, int] | None) -> Pool:
    if shape is None:
        return pool
    return [(share, [resized(image, shape) for image in images]) for share, images in pool]
