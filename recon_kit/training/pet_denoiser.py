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
from recon_kit.methods.context import InContext, guide_channels, takes_context
from recon_kit.methods.denoisers import on_images
from recon_kit.methods.registration import match
from recon_kit.methods.rules.poisson import AUTO
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import stack
from recon_kit.physics.stabilised import StabilisedScan, slope, uptake_of
from recon_kit.solvers.pam import Denoiser
from recon_kit.training.denoising import decibels, white_noise
from recon_kit.training.loop import Loss
from recon_kit.training.patches import Pool
from recon_kit.training.pet_examples import single_slices, with_guides

# Shares of the batches. Made-up noise keeps it a denoiser for reconstructed images too.
MADE_UP_SHARE, VOLUME_SHARE, GUIDED_SHARE = 0.13, 0.22, 0.4


def pet_iterate_loss(pool: Pool, batch: int = 4, side: int = 64) -> Loss:
    """Run ``auto`` on simulated scans for a random number of iterations, and score the last two."""

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        is_made_up = rng.random() < MADE_UP_SHARE
        is_volume = rng.random() < VOLUME_SHARE and takes_context(network)
        is_guided = rng.random() < GUIDED_SHARE and takes_context(network) and not is_made_up
        if is_volume or is_guided:
            images, guides = with_guides(pool, batch, side, is_volume, rng)
        else:
            images = single_slices(pool, 2 * batch if is_made_up else batch, side, rng)
        context = InContext(network, is_volume)
        if is_made_up:
            return _on_made_up_noise(context, images, rng, device)
        scan = stack(_random_scans(images, is_volume, rng), device)
        scan.is_volume = is_volume
        peak = scan.peak().amax(0, keepdim=True) if is_volume else scan.peak()
        scan = scan.rescaled(peak)
        if is_guided:
            guide = torch.from_numpy(guides).to(device)
            width = 2 if scan.psf > 2.6 or rng.random() < 0.1 else 1
            found = match(guide, scan, width, is_registered=True)
            context = replace(context, guide=guide_channels(guide, scan, found))
        return _on_iterates(context, scan, torch.from_numpy(images).to(device) / peak, rng)

    return loss


def _denoiser(context: InContext) -> Denoiser:
    network = on_images(context.network)
    if context.is_volume or context.guide:
        return lambda image, sigma: network(context.inputs(image, sigma), sigma)
    return network


def _on_iterates(
    context: InContext, scan: PETScan, truth: Tensor, rng: np.random.Generator
) -> Tensor:
    stabilised = StabilisedScan(scan)
    rule = replace(
        AUTO,
        level=AUTO.level * rng.lognormal(0, 0.12),
        coupling=AUTO.coupling * rng.lognormal(0, 0.2),
        momentum=rng.uniform(0.3, 0.8),
    )
    steps, dither = int(rng.integers(2, rule.iterations + 1)), rng.uniform(0, 0.6)
    network = _denoiser(context)
    errors: list[Tensor] = []

    def denoiser(image: Tensor, level: Tensor) -> Tensor:
        noisy = image + dither * level * white_noise(image.shape, rng, image.device)
        with torch.set_grad_enabled(torch.is_grad_enabled() and len(errors) >= steps - 2):
            denoised = network(noisy, level)
        uptake = uptake_of(denoised)
        errors.append((uptake - truth / stabilised.unit) * slope(uptake.detach()) / level)
        return denoised.detach()

    list(islice(rule.images(stabilised, denoiser), steps))
    return decibels(torch.cat(errors[-2:])[:, None], floor=0.015)


def _random_scans(images: Array, is_volume: bool, rng: np.random.Generator) -> list[PETScan]:
    """Scans whose noise level is typically a quarter of the tissue's peak, and 0.03 to 2 of it."""
    psf = rng.choice([0, rng.uniform(0.8, 2.6), rng.uniform(2.6, 4.8)], p=[0.3, 0.62, 0.08])
    scans = []
    for part in [images] if is_volume else images[:, None]:
        noise = np.clip(rng.lognormal(np.log(0.27), 0.8), 0.03, 2)
        mean, share = float(part.clip(0, 1).mean()) + 0.01, rng.uniform(0, 1) * (psf > 0)
        scale = part.shape[-1] * mean * (1 + share) / noise**2
        seed = int(rng.integers(2**31))
        scans += simulate_pet(part, scale, seed, background=share * scale * mean, psf=psf)
    return scans


def _on_made_up_noise(
    context: InContext, images: Array, rng: np.random.Generator, device: torch.device
) -> Tensor:
    """White noise, and the blotches of a reconstructed image, which neighbours partly share."""
    volumes = [images] if context.is_volume else images[:, None]
    noise = np.concatenate([_emission_noise(each, rng) for each in volumes]).astype(np.float32)
    levels = np.exp(rng.uniform(np.log(3), np.log(90), (len(volumes), 1, 1))) / 255
    clean, sigma = (
        torch.from_numpy(each).float().to(device) for each in (images.clip(0, 8), levels)
    )
    denoised = _denoiser(context)(clean + sigma * torch.from_numpy(noise).to(device), sigma)
    return decibels(((denoised - clean) / sigma)[:, None], floor=0.01)


def _emission_noise(volume: Array, rng: np.random.Generator) -> Array:
    widths = np.array([rng.uniform(0, 1), *[rng.uniform(0.5, 1.8)] * 2])
    white = rng.standard_normal(volume.shape)
    # The data fix the slowest variations, and a scanner's blur hides the fastest.
    fine, coarse = (ndimage.gaussian_filter(white, widths * [1, n, n]) for n in (1, 3))
    brightness = ndimage.gaussian_filter(volume.clip(0, 1), 4)
    blotches = (fine - coarse) * (0.3 + brightness / (brightness.mean() + 1e-3)) ** rng.uniform(
        0, 0.4
    )
    blotches *= rng.uniform(0, 0.5) / blotches.std()
    return rng.uniform(0.5, 1) * rng.standard_normal(volume.shape) + blotches
