"""The loss of the PET denoiser. It learns from the images that ``auto`` really passes to it.

The noise in those images is correlated, and partly left over from earlier iterations. A network
that has only seen made-up noise takes it for texture, which then grows with each iteration.
"""

from dataclasses import replace
from itertools import islice

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from recon_kit.arrays import Array
from recon_kit.data.simulation import simulate_pet
from recon_kit.methods.denoisers import on_images
from recon_kit.methods.rules.poisson import AUTO
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import stack
from recon_kit.physics.stabilised import StabilisedScan, slope, uptake_of
from recon_kit.training.denoising import decibels, pet_denoising_loss, white_noise
from recon_kit.training.loop import Loss
from recon_kit.training.patches import Pool, draw_patches

MADE_UP_SHARE = 0.15  # of the batches; they keep it a denoiser for reconstructed images too


def pet_iterate_loss(pool: Pool, batch: int = 4, side: int = 64) -> Loss:
    """Run ``auto`` on simulated scans for a random number of iterations, and score the last two."""

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        if rng.random() < MADE_UP_SHARE:
            return pet_denoising_loss(pool, 2 * batch, side)(network, rng, device)
        images = [_as_body(patch, rng) for patch in draw_patches(pool, batch, side, rng)]
        psf = rng.uniform(0.8, 2.6) * (rng.random() < 0.65)
        scan = stack([_random_scan(image, psf, rng) for image in images], device)
        peak = scan.peak()
        stabilised = StabilisedScan(scan.rescaled(peak))
        truth = torch.from_numpy(np.stack(images)).to(device) / (peak * stabilised.unit)
        rule = replace(
            AUTO,
            level=AUTO.level * rng.lognormal(0, 0.12),
            coupling=AUTO.coupling * rng.lognormal(0, 0.2),
            momentum=rng.uniform(0.3, 0.7),
        )
        steps, dither = int(rng.integers(2, rule.iterations + 1)), rng.uniform(0, 0.7)
        errors: list[Tensor] = []

        def denoiser(image: Tensor, level: Tensor) -> Tensor:
            noisy = image + dither * level * white_noise(image.shape, rng, device)
            with torch.set_grad_enabled(torch.is_grad_enabled() and len(errors) >= steps - 2):
                denoised = on_images(network)(noisy, level)
            uptake = uptake_of(denoised)
            errors.append((uptake - truth) * slope(uptake.detach()) / level)
            return denoised.detach()

        list(islice(rule.images(stabilised, denoiser), steps))
        return decibels(torch.cat(errors[-2:])[:, None], floor=0.015)

    return loss


def _as_body(patch: Array, rng: np.random.Generator) -> Array:
    """The patch within the scanner's field of view, sometimes with an organ that is very hot."""
    side = len(patch)
    down, across = np.indices(patch.shape) / side - 0.5
    image = patch * (np.hypot(down, across) < 0.52) / max(patch.max(), 0.05) + 1e-4
    if rng.random() < 0.12:
        (row, col), (height, width) = rng.uniform(-0.25, 0.25, 2), rng.uniform(0.03, 0.12, 2)
        organ = 1.0 * (np.hypot((down - row) / height, (across - col) / width) < 1)
        image += 10 ** rng.uniform(0.3, 1.8) * ndimage.gaussian_filter(organ, rng.uniform(0.4, 1.2))
    return image.astype(np.float32)


def _random_scan(image: Array, psf: float, rng: np.random.Generator) -> PETScan:
    """A scan whose noise level is typically a quarter of the tissue's peak, and 0.03 to 2 of it."""
    noise, share = np.clip(rng.lognormal(np.log(0.27), 0.8), 0.03, 2), rng.uniform(0, 1) * (psf > 0)
    mean = float(image.clip(0, 1).mean()) + 0.01
    scale = len(image) * mean * (1 + share) / noise**2
    seed = int(rng.integers(2**31))
    return simulate_pet(image, scale, seed, background=share * scale * mean, psf=psf)
