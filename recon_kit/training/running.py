"""Run a preset, or resume it, and save its weights."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from recon_kit.arrays import Array, check_count, check_number
from recon_kit.data.public import SPLITS, normalise, public_images, resized
from recon_kit.devices import choose_device
from recon_kit.io.images import load_image
from recon_kit.networks.pretrained import save_network
from recon_kit.networks.step import StepNetwork
from recon_kit.networks.storage import read_tensors
from recon_kit.priors.noise import LEVELS
from recon_kit.training import parallel
from recon_kit.training.loop import Loss, fits, train
from recon_kit.training.patches import Pool, check_patch_size
from recon_kit.training.recipes import RECIPES, SYNTHETIC, Recipe
from recon_kit.training.rounds import Curve, Run, monitored

STEPS_PER_MINUTE = 300  # a guess, which sets how many scans split training prepares


def train_preset(model: str, out: str | Path = "runs", **options: Any) -> Path:
    """``recon-kit train`` from Python, for the core's networks, with the command's options."""
    if model not in RECIPES:
        raise ValueError(f"Unknown preset {model!r}. Choose from: {', '.join(RECIPES)}.")
    return train_model(model, RECIPES[model], Path(out), **options)


def train_model(
    model: str,
    recipe: Recipe,
    out: Path,
    *,
    data: Path | None = None,
    minutes: float | None = None,
    steps: int | None = None,
    level: float | None = None,
    batch: int | None = None,
    patch: int | None = None,
    seed: int = 0,
    device: str | None = None,
) -> Path:
    """Train a preset, or resume it, in the folder ``out``. Returns the path of the weights.

    ``minutes`` is the time for everything, so a bank's 25 networks share it; ``steps`` is for each.
    """
    if level is not None and model != "mwcnn-paper":
        raise ValueError("Only mwcnn-paper is trained at one level of your choice.")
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
    budget: dict[str, Any] = {
        "steps": check_count(recipe.steps if steps is None else steps, "steps")
    }
    if minutes is not None:
        if steps is not None:
            raise ValueError("Give the training budget as either steps or minutes.")
        budget = {"minutes": check_number(minutes, "minutes", positive=True) / len(levels)}
    chosen_device = choose_device(device)
    pool = _resized([(1.0, folder_images(data))] if data else _pool(recipe.data), recipe.shape)
    check_patch_size(pool, max(stage.side for stage in stages))
    held_out = None
    if recipe.watched and not data:
        sets = {name: share for name, share in recipe.data.items() if "validation" in SPLITS[name]}
        held_out = _resized(_pool(sets, "validation"), recipe.shape)
    recipe = replace(recipe, stages=stages)

    with parallel.process_group(chosen_device) as own_device:
        for path, each in levels.items():
            _train_one(recipe, pool, held_out, path, each, budget, seed, own_device)
    return path.parent if model == "mwcnn-bank" else path


def _train_one(
    recipe: Recipe,
    pool: Pool,
    held_out: Pool | None,
    path: Path,
    level: float | None,
    budget: dict[str, Any],
    seed: int,
    device: torch.device,
) -> None:
    torch.manual_seed(seed)
    network, checkpoint = recipe.network(), path.with_suffix(".checkpoint")
    if recipe.former_network and checkpoint.exists() and not fits(checkpoint, network):
        network = recipe.former_network()
    if parallel.rank() == 0:
        print(f"{'Resuming' if checkpoint.exists() else 'Training'} {path} on {device}")
    if not checkpoint.exists():
        path.with_suffix(".rounds").unlink(missing_ok=True)

    def fit(loss: Loss, until: float) -> list[float]:
        rates: dict[str, Any] = {"adam_rate": recipe.adam_rate, "muon_rate": recipe.muon_rate}
        return train(
            network,
            loss,
            **budget,
            **rates,
            until=until,
            averaged=recipe.averaged,
            checkpoint=checkpoint,
            seed=seed,
            device=device,
        )

    steps = budget.get("steps") or round(STEPS_PER_MINUTE * budget["minutes"])
    run = Run(network, fit, path.with_suffix(".rounds"), steps, seed, device)
    curve = _follow(recipe, run, pool, held_out, level)
    if parallel.rank() == 0:
        tensors, description = read_tensors(checkpoint)
        spent = {"steps": len(tensors["losses"]), "minutes": round(description["seconds"] / 60, 1)}
        save_network(network, path, level=level, **spent, curve=curve)
        print(f"Saved {path}")


def _follow(
    recipe: Recipe, run: Run, pool: Pool, held_out: Pool | None, level: float | None
) -> Curve:
    batch, side = recipe.stages[0].batch, recipe.stages[0].side
    if recipe.procedure is not None:
        return recipe.procedure(run, pool, batch, side)
    assert recipe.loss is not None
    if recipe.watched:
        validation = recipe.loss(held_out, batch, side) if held_out else None
        return monitored(run, recipe.loss(pool, batch, side), validation)
    for stage in recipe.stages:
        if isinstance(run.network, StepNetwork) and stage.solver_steps:
            run.network.steps = stage.solver_steps
        loss = recipe.loss(pool, stage.batch, stage.side, *([] if level is None else [level]))
        run.fit(loss, stage.until)
    return []


def folder_images(folder: Path) -> list[Array]:
    """Every image under ``folder``, scaled to [0, 1]. Other files are named in a warning."""
    if not folder.is_dir():
        raise ValueError(f"{folder} is not a folder. Pass one that holds training images.")
    images: list[Array] = []
    skipped = []
    for file in sorted(path for path in folder.rglob("*") if path.is_file()):
        if file.suffix.lower() in (".csv", ".tsv", ".txt", ".hdr"):  # labels, or BART's twin
            skipped.append(file.name)
            continue
        try:
            image = load_image(file)
            image = normalise(np.abs(image) if np.iscomplexobj(image) else image)
            images.extend(image.reshape(-1, *image.shape[-2:]))
        except ValueError:
            skipped.append(file.name)
    if not images:
        raise ValueError(f"{folder} holds no readable image. docs/files.md lists the formats.")
    if skipped:
        warnings.warn(f"Skipped {len(skipped)} other files: {skipped[:5]}", stacklevel=2)
    return images


def _resized(pool: Pool, shape: tuple[int, int] | None) -> Pool:
    if shape is None:
        return pool
    return [(share, [resized(image, shape) for image in images]) for share, images in pool]


def _pool(data: dict[str, float], split: str = "training") -> Pool:
    def images(name: str) -> list[Array]:
        if name not in SYNTHETIC:
            return public_images(name, split)
        generate, count = SYNTHETIC[name]
        rng = np.random.default_rng(0)
        return [generate(rng) for _ in range(count)]

    return [(weight, images(name)) for name, weight in data.items()]
