"""Losses for denoisers: for white noise, and for the noise of a PET reconstruction."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from recon_kit.arrays import Array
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


def pet_denoising_loss(pool: Pool, batch: int = 8, side: int = 64) -> Loss:
    """Uptake, with white noise and the blotches that a reconstruction adds where it is bright."""

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        patches = draw_patches(pool, batch, side, rng)
        noises = np.stack([_emission_noise(patch, rng) for patch in patches]).astype(np.float32)
        clean, noise = (torch.from_numpy(each)[:, None].to(device) for each in (patches, noises))
        sigma = _levels(3, 90, batch, rng).to(device)
        return decibels((network(clean + sigma * noise, sigma) - clean) / sigma, floor=0.01)

    return loss


def white_noise(shape: tuple[int, ...], rng: np.random.Generator, device: torch.device) -> Tensor:
    """A GPU generates the noise itself, so that it does not wait for the CPU."""
    if device.type == "cpu":
        return torch.from_numpy(rng.standard_normal(shape, dtype=np.float32))
    generator = torch.Generator(device).manual_seed(int(rng.integers(2**31)))
    return torch.randn(shape, generator=generator, device=device)


def _emission_noise(patch: Array, rng: np.random.Generator) -> Array:
    side, width = len(patch), rng.uniform(0.5, 1.8)
    white = rng.standard_normal(patch.shape)
    # The data fix the slowest variations, and a scanner's blur hides the fastest.
    blotches = ndimage.gaussian_filter(white, width) - ndimage.gaussian_filter(white, 3 * width)
    brightness = ndimage.gaussian_filter(patch, 4)
    blotches *= (0.3 + brightness / (brightness.mean() + 1e-3)) ** rng.uniform(0, 0.4)
    blotches *= rng.uniform(0, 0.5) / blotches.std()
    return rng.uniform(0.5, 1) * rng.standard_normal((side, side)) + blotches


def _levels(least: float, most: float, batch: int, rng: np.random.Generator) -> Tensor:
    """Random sigmas, log-uniform between two levels on the 0–255 scale."""
    levels = np.exp(rng.uniform(np.log(least), np.log(most), (batch, 1, 1, 1)))
    return torch.from_numpy(levels / 255).float()


def decibels(errors: Tensor, floor: float) -> Tensor:
    """The mean error in dB, so all levels weigh equally. ``floor`` limits empty patches' weight."""
    return 10 * (errors.square().mean(dim=(1, 2, 3)) + floor).log10().mean()
