"""The presets behind ``recon-kit train``: a network, its data, its loss and its budget."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import nn

from recon_kit.data import synthetic
from recon_kit.methods.augmentation import CHANNELS
from recon_kit.networks.ircnn import IRCNN
from recon_kit.networks.mwcnn import CompactMWCNN, PaperMWCNN, StepNetwork
from recon_kit.networks.pretrained import load_network
from recon_kit.solvers.unrolled import FACTS
from recon_kit.training.denoising import denoising_loss
from recon_kit.training.loop import Curve, Run
from recon_kit.training.patches import ZOOMS, Pool
from recon_kit.training.pet_denoiser import pet_iterate_loss
from recon_kit.training.step import Loss
from recon_kit.training.through_solver import mri_loss, mri_solver_loss, pet_loss

DENOISER = "mwcnn"  # The presets ``mri`` and ``pet-denoiser`` start from this network.


@dataclass(frozen=True)
class Stage:
    """The batch size, patch side and solver steps that are used ``until`` a share of the budget.

    Early stages have small patches and few solver steps, which makes them fast.
    """

    until: float
    batch: int
    side: int
    solver_steps: int | None = None


@dataclass(frozen=True)
class Recipe:
    network: Callable[[], nn.Module]
    loss: Callable[..., Loss] | None
    data: dict[str, float]  # The sampling weight of each image set.
    stages: tuple[Stage, ...]
    steps: int
    adam_rate: float
    muon_rate: float | None
    level: float | None = None
    former_network: Callable[[], nn.Module] | None = None  # For older checkpoints.
    shape: tuple[int, int] | None = None  # The images are resized to this.
    procedure: Callable[[Run, Pool, int, int], Curve] | None = None  # Used instead of a loss.
    averaged: float = 0.0  # The weights are averaged over this last share of the run.
    # These fields replace the others without a CUDA GPU, and for a user's few or small images.
    for_small_runs: dict[str, Any] = field(default_factory=dict)


def with_context() -> nn.Module:
    """The denoiser with more input channels, which have no effect at first."""
    denoiser: Any = load_network(DENOISER)
    network = CompactMWCNN(**denoiser.config, context=CHANNELS)
    network.load_state_dict(denoiser.state_dict(), strict=False)
    return network


@torch.no_grad()
def _denoiser_as_step() -> nn.Module:
    """A step network whose first corrections are nearly the denoiser's, on the real part."""
    denoiser: Any = load_network(DENOISER)
    inputs = 6
    network = StepNetwork(inputs=inputs, outputs=2, facts=FACTS, steps=8, **denoiser.config)
    network.body.load_state_dict(denoiser.body.state_dict())
    # The image's four wavelet bands lie among those of the other inputs, and its brightness.
    image_bands = [0, *(band * inputs + 1 for band in (1, 2, 3))]
    network.head.weight.zero_()[:, image_bands] = denoiser.head.weight
    network.head.bias = denoiser.head.bias
    network.tail.weight[::2] = -denoiser.tail.weight
    return network


def _deeper_step_network() -> nn.Module:
    """``auto-mri`` with two more steps, and two more blocks that start as the identity."""
    network = StepNetwork(inputs=4, outputs=2, facts=5, steps=12, blocks=(1, 1, 3))
    known = load_network("auto-mri").state_dict()
    weights = network.state_dict()
    for name in weights.keys() - known.keys():
        if name.endswith("second.weight"):
            weights[name] = torch.zeros_like(weights[name])
    network.load_state_dict(weights | known)
    return network


@torch.no_grad()
def _deep_denoiser(widths: tuple[int, ...], blocks: tuple[int, ...]) -> nn.Module:
    """A new denoiser whose residual blocks start small, so that their sum does not grow."""
    network = CompactMWCNN(widths, blocks)
    for name, weight in network.named_parameters():
        if name.endswith("second.weight"):
            weight.mul_(0.3)
    return network


SYNTHETIC = {  # Each set's generator, and its number of images.
    "synthetic-brain": (synthetic.synthetic_brain, 200),
    "synthetic-pet": (synthetic.synthetic_pet, 120),
    "synthetic-shapes": (synthetic.synthetic_shapes, 60),
    "labelled-mr": (synthetic.random_mr_head, 150),
    "labelled-pet": (synthetic.random_brain_volume, 400),
    "measured-brains": (synthetic.random_measured_brain, 200),
    "measured-pairs": (synthetic.random_measured_pair, 60),
    "measured-bodies": (synthetic.random_measured_body, 120),
    "measured-sarcomas": (synthetic.random_sarcoma, 1500),
    "generated-bodies": (synthetic.random_body_uptake, 600),
}
_MWCNN_LOSS = partial(denoising_loss, levels=(1.2, 65), power=5, zooms=ZOOMS)
# fmt: off
# Wu et al. section 4.1 has 90,000 batches of 24 patches of 240². Our photographs are 180², so a
# batch is 84 patches of 128², which is as many pixels. Slices of about 100 people add variety.
_PAPER = Recipe(
    PaperMWCNN, denoising_loss,
    {"train400": 60, "ms-brain": 10, "ixi-brain": 8, "sunnybrook-heart": 8, "studyforrest-t1": 5,
     "philips-t1": 4, "chest": 3, "harvard-pet": 2},
    (Stage(1, 84, 128),), steps=90_000, adam_rate=1e-2, muon_rate=None, level=25,
)
_MOSTLY_PHOTOGRAPHS: dict[str, float] = {
    "train400": 80, "chest": 5, "studyforrest-t1": 5, "philips-t1": 3, "harvard-t1": 3,
    "harvard-pet": 4,
}
_PEOPLE: dict[str, float] = {
    "sunnybrook-heart": 22, "ixi-brain": 18, "chest": 18, "ms-brain": 16, "prostatex-t2": 6,
    "philips-t1": 5, "studyforrest-t1": 4, "abdomen-t2": 3, "sarcoma-mr": 2, "train400": 3,
    "synthetic-shapes": 3,
}
_MEDICAL: dict[str, float] = {
    "sunnybrook-heart": 5, "ixi-brain": 5, "ms-brain": 5, "chest": 4, "philips-t1": 2.5,
    "prostatex-t2": 1.5, "studyforrest-t1": 1.5, "harvard-pet": 1.3, "harvard-t1": 1,
    "abdomen-t2": 0.7, "sarcoma-mr": 0.5,
}
RECIPES = {
    "mwcnn": Recipe(
        partial(_deep_denoiser, (64, 96, 96), (1, 2, 2)), _MWCNN_LOSS,
        {"bsds500": 72} | _MEDICAL,
        (Stage(1, 40, 128),), steps=13_000, adam_rate=1.5e-3, muon_rate=5e-3,
        former_network=CompactMWCNN,
        for_small_runs={
            "stages": (Stage(1, 8, 64),), "steps": 24_000, "adam_rate": 3e-3, "muon_rate": 8e-3,
        },
    ),
    "mwcnn-large": Recipe(
        partial(_deep_denoiser, (96, 160, 192), (2, 3, 3)), _MWCNN_LOSS,
        {"bsds500": 1},
        (Stage(1, 24, 160),), steps=11_500, adam_rate=1.5e-3, muon_rate=3.5e-3,
    ),
    "mri": Recipe(
        _denoiser_as_step, mri_solver_loss,
        {"siat-heads": 24, "bsds500": 12, "sunnybrook-heart": 12, "ixi-brain": 12, "chest": 10,
         "ms-brain": 12, "philips-t1": 6, "prostatex-t2": 4, "studyforrest-t1": 3,
         "abdomen-t2": 2, "sarcoma-mr": 1, "synthetic-shapes": 2},
        (Stage(1, 24, 128),), steps=10_000, adam_rate=5e-4, muon_rate=2e-3,
        for_small_runs={
            "stages": (Stage(1, 4, 64),), "steps": 9_000, "adam_rate": 4e-4, "muon_rate": 1.2e-3,
        },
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
        (Stage(0.3, 4, 64, 4), Stage(1, 2, 96, 5)), steps=12_500, adam_rate=3e-3, muon_rate=8e-3,
        former_network=partial(StepNetwork, inputs=4, outputs=1, facts=2, steps=5),
    ),
    "one-coil": Recipe(
        _deeper_step_network, partial(mri_loss, grainy=0.3), _PEOPLE,
        (Stage(0.8, 2, 96), Stage(1, 1, 144)),
        steps=21_000, adam_rate=2e-3, muon_rate=5e-3, averaged=0.1,
    ),
    "pet-denoiser": Recipe(
        with_context, pet_iterate_loss,
        {"labelled-pet": 22, "measured-sarcomas": 20, "generated-bodies": 14, "measured-brains": 9,
         "measured-bodies": 8, "labelled-mr": 7, "measured-pairs": 5, "ms-brain": 5,
         "studyforrest-t1": 4, "philips-t1": 3, "synthetic-pet": 3},
        (Stage(1, 8, 48),), steps=5_000, adam_rate=1.5e-3, muon_rate=4e-3,
        former_network=partial(load_network, DENOISER),
    ),
}
# fmt: on
