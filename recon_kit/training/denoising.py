"""The loss of a denoiser for white noise."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from recon_kit.training.patches import UNZOOMED, Draw, ImageBank, Pool
from recon_kit.training.step import DeviceLoss


def denoising_loss(
    pool: Pool,
    batch: int,
    side: int,
    device: torch.device,
    level: float | None = None,
    levels: tuple[float, float] = (1.5, 55),
    power: float = 2,
    zooms: Mapping[float, float] = UNZOOMED,
) -> DeviceLoss:
    """Wu et al.'s squared error at one ``level`` (0–255), or its logarithm over random levels.

    A level is a uniform number to this ``power``. A high one favours the low ``levels``, at which
    solvers end. ``zooms`` are as for :class:`ImageBank`.
    """
    bank, draw = ImageBank(pool, device, zooms), Draw(batch, side, device)
    roots = [each ** (1 / power) for each in (levels if level is None else (level, level))]

    def loss(network: nn.Module) -> Tensor:
        clean = bank.patches(batch, side).values[:, 0]
        sigma = draw.uniform(*roots)[:, None] ** power / 255
        error = network(clean + sigma * torch.randn_like(clean), sigma) - clean
        return decibels(error / sigma, floor=0.02) if level is None else error.square().mean() / 2

    return DeviceLoss([loss])


def decibels(errors: Tensor, floor: float) -> Tensor:
    """The mean error in dB, so that easy and hard images weigh equally.

    ``floor`` limits the weight of empty patches.
    """
    errors = torch.view_as_real(errors) * 2**0.5 if errors.is_complex() else errors
    return 10 * (errors.square().flatten(1).mean(1) + floor).log10().mean()
