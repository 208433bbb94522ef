"""The presets for Ding's denoiser and U-Net."""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.networks.ircnn import DnCNN
from recon_kit.papers.ding2020.experiments import DING_SHAPE, ding_scan
from recon_kit.papers.ding2020.methods import UNet, stretched
from recon_kit.training.denoising import denoising_loss
from recon_kit.training.patches import Pool
from recon_kit.training.recipes import Recipe, Stage
from recon_kit.training.step import Loss


def back_projection_loss(
    pool: Pool, batch: int, side: int, _device: torch.device, stretch: bool = False
) -> Loss:
    """The squared error on patches of back-projections, all with the same mask."""
    images = [image for _, group in pool for image in group]
    weights = np.array([weight / len(group) for weight, group in pool for _ in group])

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        pairs = []
        for number in rng.choice(len(images), batch, p=weights / weights.sum()):
            truth = np.rot90(images[number], int(rng.integers(4)))[:: rng.choice([1, -1])]
            if not stretch:  # in use, the back-projection's lower peak sets the scale
                truth = truth * np.float32(rng.uniform(0.9, 1.4))
            given = ding_scan(truth, seed=int(rng.integers(2**31))).initial()
            pair = np.stack([stretched(torch.tensor(given)).numpy() if stretch else given, truth])
            top, left = (rng.integers(max(n - side, 0) + 1) for n in DING_SHAPE)
            pairs.append(pair[:, top : top + side, left : left + side])
        inputs, wanted = torch.from_numpy(np.stack(pairs)).to(device).split(1, dim=1)
        return (network(inputs) - wanted).square().mean()

    return loss


_MR: dict[str, float] = {"studyforrest-t1": 4, "philips-t1": 3, "harvard-t1": 2, "chest": 1}
# fmt: off
_UNET = Recipe(
    UNet, back_projection_loss, _MR, (Stage(1, 4, 96),), steps=3_000,
    adam_rate=5e-3, muon_rate=1e-2, shape=DING_SHAPE,
)
RECIPES = {
    "dncnn": Recipe(
        DnCNN, partial(denoising_loss, level=0.07 * 255), _MR, (Stage(1, 6, 40),), steps=5_500,
        adam_rate=3e-3, muon_rate=8e-3,
    ),
    "unet": _UNET,
    "unet-stretched": replace(_UNET, loss=partial(back_projection_loss, stretch=True)),
}
# fmt: on
