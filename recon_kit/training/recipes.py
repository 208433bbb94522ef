"""The presets behind ``recon-kit train``: a network, its data, its loss and its budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from torch import nn

from recon_kit.data import synthetic
from recon_kit.networks.admm_net import ADMMNet
from recon_kit.networks.autoencoders import GAN, SCAE, SNLAE
from recon_kit.networks.ircnn import IRCNN, DnCNN
from recon_kit.networks.mwcnn import CompactMWCNN, PaperMWCNN
from recon_kit.networks.step import StepNetwork
from recon_kit.networks.unet import UNet
from recon_kit.training.conditions import DING_SHAPE, LIU_SHAPE
from recon_kit.training.denoising import denoising_loss
from recon_kit.training.end_to_end import admm_net_loss, back_projection_loss
from recon_kit.training.loop import Loss
from recon_kit.training.split import OUTER_LOOPS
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
    loss: Callable[..., Loss] | None  # None for split training
    data: dict[str, float]  # how often each set is drawn
    stages: tuple[Stage, ...]
    steps: int
    adam_rate: float
    muon_rate: float | None
    level: float | None = None
    former_network: Callable[[], nn.Module] | None = None  # for an earlier release's checkpoints
    shape: tuple[int, int] | None = None  # to which the images are resized
    watched: bool = False  # keep a curve of the training and validation loss
    outer_loops: int = OUTER_LOOPS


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
_MR: dict[str, float] = {"studyforrest-t1": 4, "philips-t1": 3, "harvard-t1": 2, "chest": 1}
_SPLIT = Recipe(
    SCAE, None, {"studyforrest-t1": 1, "philips-t1": 1}, (Stage(1, 8, 40),), steps=4_800,
    adam_rate=3e-3, muon_rate=1e-2, shape=LIU_SHAPE,
)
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
    "dncnn": Recipe(
        DnCNN, partial(denoising_loss, level=0.07 * 255), _MR, (Stage(1, 6, 40),), steps=5_500,
        adam_rate=3e-3, muon_rate=8e-3, watched=True,
    ),
    "unet": Recipe(
        UNet, back_projection_loss, _MR, (Stage(1, 4, 96),), steps=3_000,
        adam_rate=5e-3, muon_rate=1e-2, shape=DING_SHAPE, watched=True,
    ),
    "scae": _SPLIT,
    "scae-unsplit": replace(_SPLIT, outer_loops=0),
    "gan": replace(_SPLIT, network=GAN),
    "snlae": replace(_SPLIT, network=SNLAE, stages=(Stage(1, 6, 48),)),
    "admm-net": replace(
        _SPLIT, network=ADMMNet, loss=admm_net_loss, stages=(Stage(1, 4, 64),), steps=3_000,
        adam_rate=1e-2, muon_rate=None,
    ),
}
# fmt: on
