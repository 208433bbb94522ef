"""The losses that teach a network to remove Gaussian noise."""

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.training.loop import Loss
from recon_kit.training.patches import Pool, draw_patches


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
        # In decibels every level counts alike. The floor stops blank patches from dominating.
        return 10 * ((error / sigma).square().mean(dim=(1, 2, 3)) + 0.02).log10().mean()

    return loss
