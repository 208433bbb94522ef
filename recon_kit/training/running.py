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
from recon_kit.networks.pretrained import load_network, save_network, weights_file
from recon_kit.networks.step import StepNetwork
from recon_kit.networks.storage import read_tensors
from recon_kit.priors.noise import LEVELS
from recon_kit.training import parallel
from recon_kit.training.images import digest, listing, own_files, own_pools, public_pools
from recon_kit.training.loop import Training, fits
from recon_kit.training.patches import Pool, check_patch_size
from recon_kit.training.recipes import RECIPES, Recipe, Stage
from recon_kit.training.rounds import Curve, Run, save_curve, validation_loss
from recon_kit.training.step import Loss

STEPS_PER_MINUTE = 300  # A guess. It sets how many scans split training prepares.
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
    levels: dict[Path, float | None] = {out / f"{model}.safetensors": None}
    if model == "mwcnn-bank":
        levels = {out / model / f"level-{each:02}.safetensors": each for each in LEVELS}
    elif model == "mwcnn-paper":
        level = check_number(recipe.level if level is None else level, "level", positive=True)
        levels = {out / f"{model}-{level:g}.safetensors": level}
    if init is not None and weights_file(init).resolve() in map(Path.resolve, levels):
        raise ValueError(f"Training would overwrite {init}. Choose another --out.")
    options: dict[str, Any] = {
        "steps": check_count(recipe.steps if steps is None else steps, "steps")
    }
    if minutes is not None:
        if steps is not None:
            raise ValueError("Give the training budget as either steps or minutes.")
        options = {"minutes": check_number(minutes, "minutes", positive=True) / len(levels)}
    chosen_device = choose_device(device)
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
    images = [image for file in files for image in normalise(file.slices)]
    origin = {"training data": digest(images) if data else "public", "seed": str(seed)}
    if start is not None:
        origin["--init"] = digest([weight.numpy() for weight in start.state_dict().values()])

    with parallel.process_group(chosen_device) as own_device:
        if files and parallel.rank() == 0:
            print(listing(files))
        options |= {"origin": origin, "seed": seed, "device": own_device}
        for path, each in levels.items():
            _train_one(recipe, start, pool, held_out, path, each, options)
    return path.parent if model == "mwcnn-bank" else path


def _initial_network(init: str | Path, model: str, recipe: Recipe) -> nn.Module:
    """The network in ``init``. It may have any size, but must be of the preset's kind."""
    network, expected = load_network(init), recipe.network()
    kinds = [(type(each), getattr(each, "config", {}).get("facts")) for each in (network, expected)]
    if kinds[0] != kinds[1]:
        raise ValueError(f"{init} is not the kind of network that `train {model}` makes.")
    return network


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
    checkpoint = path.with_suffix(".checkpoint")
    if recipe.former_network and checkpoint.exists() and not fits(checkpoint, network):
        network = recipe.former_network()
    done_before = len(read_tensors(checkpoint)[0]["losses"]) if checkpoint.exists() else 0
    if parallel.rank() == 0:
        print(f"{'Resuming' if done_before else 'Training'} {path} on {options['device']}")
    if not done_before:
        path.with_suffix(".rounds").unlink(missing_ok=True)

    fit = Training(
        network,
        adam_rate=recipe.adam_rate,
        muon_rate=recipe.muon_rate,
        averaged=recipe.averaged,
        checkpoint=checkpoint,
        **options,
    ).fit
    steps = options.get("steps") or round(STEPS_PER_MINUTE * options["minutes"])
    run = Run(network, fit, path.with_suffix(".rounds"), steps, options["seed"], options["device"])
    if recipe.procedure is None:
        curve = _train_in_rounds(recipe, run, pool, held_out, level)
    else:
        curve = recipe.procedure(run, pool, recipe.stages[0].batch, recipe.stages[0].side)
    if parallel.rank() == 0:
        tensors, description = read_tensors(checkpoint)
        spent = {"steps": len(tensors["losses"]), "minutes": round(description["seconds"] / 60, 1)}
        if spent["steps"] == done_before:
            advice = "Give it more --steps or --minutes, or choose another --out."
            warnings.warn(f"{checkpoint} had already used up this budget. {advice}", stacklevel=2)
        save_network(network, path, level=level, **spent, curve=curve)
        print(f"Saved {path} and {save_curve(curve, path)}")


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
