"""The loss of a denoiser for white noise."""

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.training.loop import Loss
from recon_kit.training.patches import Pool, draw_patches


def denoising_loss(pool: Pool, batch: int = 8, side: int = 64, level: float | None = None) -> Loss:
    """Wu et al.'s squared error at one ``level`` (0–255), or its logarithm over random levels."""

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        patches = draw_patches(pool, batch, side, rng)[:, None]
        levels = rng.uniform(1.5**0.5, 55**0.5, batch) ** 2 if level is None else [level] * batch
        clean = torch.from_numpy(patches).to(device)
        sigma = torch.tensor(levels, dtype=torch.float32, device=device).view(-1, 1, 1, 1) / 255
        noise = white_noise(patches.shape, rng, device)
        error = network(clean + sigma * noise, sigma) - clean
        if level is not None:
            return error.square().mean() / 2
        return decibels(error / sigma, floor=0.02)

    return loss


def white_noise(shape: tuple[int, ...], rng: np.random.Generator, device: torch.device) -> Tensor:
    """A GPU generates the noise itself, so that it does not wait for the CPU."""
    if device.type == "cpu":
        return torch.from_numpy(rng.standard_normal(shape, dtype=np.float32))
    generator = torch.Generator(device).manual_seed(int(rng.integers(2**31)))
    return torch.randn(shape, generator=generator, device=device)


def decibels(errors: Tensor, floor: float) -> Tensor:
    """The mean error in dB, so all levels weigh equally. ``floor`` limits empty patches' weight."""
    return 10 * (errors.square().mean(dim=(1, 2, 3)) + floor).log10().mean()
