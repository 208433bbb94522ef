"""The losses that teach a network to remove noise: white, or as it is inside a solver."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from recon_kit.arrays import Array
from recon_kit.data.synthetic import random_field
from recon_kit.physics.fourier import smooth_phase
from recon_kit.training.loop import Loss
from recon_kit.training.patches import Pool, draw_patches
from recon_kit.training.through_solver import random_phase, varied_patches


def denoising_loss(pool: Pool, batch: int = 8, side: int = 64, level: float | None = None) -> Loss:
    """The paper's squared error at one ``level`` (0–255), or a log error over all levels."""

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        patches = draw_patches(pool, batch, side, rng)[:, None]
        levels = rng.uniform(1.5**0.5, 55**0.5, batch) ** 2 if level is None else [level] * batch
        clean = torch.from_numpy(patches).to(device)
        sigma = torch.tensor(levels, dtype=torch.float32, device=device).view(-1, 1, 1, 1) / 255
        noise = torch.from_numpy(rng.standard_normal(patches.shape, dtype=np.float32)).to(device)
        error = network(clean + sigma * noise, sigma) - clean
        if level is not None:
            return error.square().mean() / 2
        return _decibels(error / sigma, floor=0.02)

    return loss


def mri_denoising_loss(pool: Pool, batch: int = 8, side: int = 64) -> Loss:
    """Complex images, with the uneven, coloured noise and the ghosts that unfolding leaves."""

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        patches = varied_patches(pool, batch, side, rng, (-0.2, 0.5))
        images = [patch * np.exp(1j * random_phase(side, rng)) for patch in patches]
        noises = [_unfolding_noise(images[n - 1], rng) for n in range(batch)]
        clean, noise = (torch.from_numpy(np.stack(each).astype("c8")) for each in (images, noises))
        sigma = _levels(1.5, 45, batch, rng)
        noisy = clean + sigma[:, 0] * noise
        unwound = smooth_phase(noisy).conj()
        given, wanted = (
            torch.view_as_real(each * unwound).movedim(-1, 1).to(device) for each in (noisy, clean)
        )
        sigma = sigma.to(device)
        return _decibels((network(given, sigma) - wanted) / sigma, floor=0.01)

    return loss


def pet_denoising_loss(pool: Pool, batch: int = 8, side: int = 64) -> Loss:
    """Uptake, with white noise and the blotches that a reconstruction adds where it is bright."""

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        patches = draw_patches(pool, batch, side, rng)
        noises = np.stack([_emission_noise(patch, rng) for patch in patches]).astype(np.float32)
        clean, noise = (torch.from_numpy(each)[:, None].to(device) for each in (patches, noises))
        sigma = _levels(3, 90, batch, rng).to(device)
        return _decibels((network(clean + sigma * noise, sigma) - clean) / sigma, floor=0.01)

    return loss


def _unfolding_noise(other: Array, rng: np.random.Generator) -> Array:
    """About 1 per part. Its ghost is the fine detail of some ``other`` image."""
    side = len(other)
    white = rng.standard_normal((side, side)) + 1j * rng.standard_normal((side, side))
    if rng.random() < 0.15:
        return white
    down, across = np.meshgrid(*2 * [np.abs(np.fft.fftfreq(side))], indexing="ij")
    frequency = (down, across, np.hypot(down, across))[rng.integers(3)]
    outer = frequency > rng.uniform(0.02, 0.09)  # the centre of k-space is fully sampled
    colour = np.where(outer, 1, rng.uniform(0.2, 1)) * np.exp(-rng.uniform(0, 4) * frequency)
    noise = np.fft.ifft2(np.fft.fft2(white) * colour)
    noise *= np.exp(rng.uniform(0, 0.4) * random_field(rng, rng.uniform(4, 16), side))
    noise /= noise.real.std()
    if rng.random() < 0.5:
        ghost = np.fft.ifft2(np.fft.fft2(other) * outer)
        noise += rng.uniform(0, 1) * ghost / (np.abs(ghost).std() + np.abs(ghost).mean() + 1e-6)
    return noise * rng.uniform(0.6, 1.05) / np.sqrt(np.mean(np.abs(noise) ** 2) / 2)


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
    """Noise levels between two on the 0–255 scale, spread evenly in their logarithm."""
    levels = np.exp(rng.uniform(np.log(least), np.log(most), (batch, 1, 1, 1)))
    return torch.from_numpy(levels / 255).float()


def _decibels(errors: Tensor, floor: float) -> Tensor:
    """In decibels every level counts alike. The ``floor`` stops blank patches from dominating."""
    return 10 * (errors.square().mean(dim=(1, 2, 3)) + floor).log10().mean()
