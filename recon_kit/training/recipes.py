"""The presets behind ``recon-kit train``: a network, its data, its loss and its budget."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from recon_kit.arrays import Array, check_count, check_number
from recon_kit.data import synthetic
from recon_kit.data.public import normalise, public_images
from recon_kit.devices import choose_device
from recon_kit.io.images import load_image
from recon_kit.networks.ircnn import IRCNN
from recon_kit.networks.mwcnn import CompactMWCNN, PaperMWCNN
from recon_kit.networks.pretrained import save_network
from recon_kit.networks.step import StepNetwork
from recon_kit.priors.noise import LEVELS
from recon_kit.training import parallel
from recon_kit.training.denoising import denoising_loss
from recon_kit.training.loop import Loss, fits, train
from recon_kit.training.patches import Pool
from recon_kit.training.through_solver import mri_loss, pet_loss


@dataclass(frozen=True)
class Stage:
    """The batches to draw ``until`` a share of the budget. Small, shallow ones learn fast early."""

    until: float
    batch: int
    side: int
    solver_steps: int | None = None


@dataclass(frozen=True)
class Recipe:
    network: Callable[[], nn.Module]
    loss: Callable[..., Loss]
    data: dict[str, float]  # how often each set is drawn
    stages: tuple[Stage, ...]
    steps: int
    adam_rate: float
    muon_rate: float | None
    level: float | None = None
    former_network: Callable[[], nn.Module] | None = None  # for an earlier release's checkpoints


SYNTHETIC = {  # name: (generator, images)
    "synthetic-brain": (synthetic.synthetic_brain, 200),
    "synthetic-pet": (synthetic.synthetic_pet, 120),
    "synthetic-shapes": (synthetic.synthetic_shapes, 60),
}
# Wu et al. section 4.1: 10 epochs of 9,000 batches. Train400 stands in for BSD, DIV2K and WED.
_PAPER = Recipe(
    PaperMWCNN, denoising_loss, {"train400": 1}, (Stage(1, 24, 240),), 90_000, 1e-2, None, level=25
)
# fmt: off
_MOSTLY_PHOTOGRAPHS: dict[str, float] = {
    "train400": 80, "chest": 5, "studyforrest-t1": 5, "philips-t1": 3, "harvard-t1": 3,
    "harvard-pet": 4,
}
RECIPES = {
    "mwcnn": Recipe(
        partial(CompactMWCNN, blocks=(1, 2, 2)), denoising_loss, _MOSTLY_PHOTOGRAPHS,
        (Stage(1, 8, 64),), steps=24_000, adam_rate=3e-3, muon_rate=8e-3,
        former_network=CompactMWCNN,
    ),
    "ircnn": Recipe(
        IRCNN, denoising_loss, _MOSTLY_PHOTOGRAPHS,
        (Stage(1, 8, 48),), steps=7_000, adam_rate=4e-3, muon_rate=1.2e-2,
    ),
    "mwcnn-paper": _PAPER,
    "mwcnn-bank": _PAPER,
    "auto-mri": Recipe(
        partial(StepNetwork, inputs=4, outputs=2, facts=5, steps=10), mri_loss,
        {"chest": 45, "studyforrest-t1": 14, "philips-t1": 14, "harvard-t1": 8, "train400": 9,
         "synthetic-brain": 6, "synthetic-shapes": 4},
        (Stage(0.6, 4, 64, 6), Stage(1, 2, 96, 10)), steps=9_300, adam_rate=5e-3, muon_rate=1.2e-2,
    ),
    "auto-pet": Recipe(
        partial(StepNetwork, inputs=4, outputs=3, facts=2, steps=5, blocks=(1, 1, 2)), pet_loss,
        {"harvard-pet": 8, "studyforrest-t1": 20, "philips-t1": 12, "harvard-t1": 5, "chest": 8,
         "train400": 5, "synthetic-pet": 18, "synthetic-brain": 22, "synthetic-shapes": 2},
        (Stage(0.3, 4, 64, 4), Stage(1, 2, 96, 5)), steps=12_500, adam_rate=5e-3, muon_rate=1.2e-2,
        former_network=partial(StepNetwork, inputs=4, outputs=1, facts=2, steps=5),
    ),
}
# fmt: on


def train_model(
    model: str,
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
    if model not in RECIPES:
        raise ValueError(f"Unknown model {model!r}. Choose from: {', '.join(RECIPES)}.")
    if level is not None and model != "mwcnn-paper":
        raise ValueError("Only mwcnn-paper is trained at one level of your choice.")
    recipe = RECIPES[model]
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
    pool = [(1.0, folder_images(data))] if data else _pool(recipe.data)

    with parallel.process_group(chosen_device) as own_device:
        for path, each in levels.items():
            _train_one(replace(recipe, stages=stages), pool, path, each, budget, seed, own_device)
    return path.parent if model == "mwcnn-bank" else path


def _train_one(
    recipe: Recipe,
    pool: Pool,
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
    for stage in recipe.stages:
        if isinstance(network, StepNetwork) and stage.solver_steps:
            network.steps = stage.solver_steps
        losses = train(
            network,
            recipe.loss(pool, stage.batch, stage.side, *([] if level is None else [level])),
            **budget,
            until=stage.until,
            adam_rate=recipe.adam_rate,
            muon_rate=recipe.muon_rate,
            checkpoint=checkpoint,
            seed=seed,
            device=device,
        )
    if parallel.rank() == 0:
        save_network(network, path, level=level, steps=len(losses))
        print(f"Saved {path}")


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


def _pool(data: dict[str, float]) -> Pool:
    def images(name: str) -> list[Array]:
        if name not in SYNTHETIC:
            return public_images(name, "training")
        generate, count = SYNTHETIC[name]
        rng = np.random.default_rng(0)
        return [generate(rng) for _ in range(count)]

    return [(weight, images(name)) for name, weight in data.items()]
