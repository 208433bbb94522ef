"""The loss of the PET denoiser: ``auto`` runs on scans that the device simulates.

The noise in its iterates is correlated, and partly left over from earlier iterations. A network
that has only seen made-up noise takes it for texture, which then grows with each iteration.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.data.uptake import SLICES
from recon_kit.methods.context import (
    InContext,
    Neighbours,
    guide_channels,
    only_where,
    takes_context,
)
from recon_kit.methods.denoisers import in_context
from recon_kit.methods.registration import edges_of, uptake_blur
from recon_kit.methods.rules.poisson import AUTO, MIN_PASSES
from recon_kit.physics.batch import replaced
from recon_kit.physics.fourier import PLANE, blur
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import stack
from recon_kit.physics.stabilised import StabilisedScan, slope, stabilise, uptake_of
from recon_kit.training.denoising import decibels
from recon_kit.training.patches import Pool
from recon_kit.training.pet_examples import Examples, random_examples
from recon_kit.training.sampling import Draw, ImageBank
from recon_kit.training.step import DeviceLoss

# Each kind of batch: the scanner's blur and the width of the finest detail, in pixels.
SCANNERS = ((0, 1), (0, 2), (0.9, 1), (1.2, 1), (1.7, 1), (2.3, 1), (3.6, 2))
VOLUME_SHARE, GUIDED_SHARE = 0.25, 0.4  # of the slices
EARLIER_WEIGHT = 0.2  # Each iterate counts a little, so that the network stays a denoiser.
MADE_UP_WEIGHT = 0.1  # Made-up noise keeps it a denoiser for reconstructed images too.
FLOOR = 0.015


def pet_iterate_loss(pool: Pool, batch: int, side: int, device: torch.device) -> DeviceLoss:
    """The error of ``auto``'s image, with its gradient through all of the iterations."""
    bank, volumes = ImageBank(pool, device), max(round(VOLUME_SHARE * batch / SLICES), 1)
    singles = max(batch - volumes * SLICES, 1)

    def loss(scanner: PETScan, width: float, network: nn.Module) -> Tensor:
        with torch.no_grad():
            examples = random_examples(bank, volumes, singles, side)
            draw = Draw(len(examples.uptake), side, device)
            scan = _random_scan(scanner, examples, draw)
            peak = scan.peak()
            scan = scan.rescaled(peak)
            model = InContext(network)
            if takes_context(network):
                model = _with_guides(model, scan, examples.guide, width, draw)
                model = replace(model, neighbours=Neighbours(examples.neighbours, peak))
            stabilised = StabilisedScan(scan)
        truth = examples.uptake / (peak * stabilised.unit)
        return torch.lerp(
            _on_iterates(model, stabilised, truth),
            _on_made_up_noise(model, stabilised, truth, draw),
            MADE_UP_WEIGHT,
        )

    blank = np.zeros((side, side))
    scanners = [(stack([PETScan(blank, psf=psf)], device), width) for psf, width in SCANNERS]
    return DeviceLoss([partial(loss, *each) for each in scanners])


def _random_scan(scanner: PETScan, examples: Examples, draw: Draw) -> PETScan:
    """The noise level is typically 0.6 of the tissue's uptake. Some scans have attenuation."""
    integrals = scanner.forward(examples.uptake)
    ordinary = examples.uptake.minimum(2 * examples.tissue)
    path = scanner.forward(blur((4 * ordinary / examples.tissue).clamp_max(1), 1).relu())
    factors = torch.exp(-path * draw.uniform(0.5, 3.5) * draw.chance(0.35))
    mean = (scanner.forward(ordinary) * factors).mean(PLANE, keepdim=True)
    background = mean * draw.uniform(0, 1) * draw.chance(0.8 if scanner.psf else 0.25)
    spread = draw.normal(0.9)
    spread = torch.where(draw.chance(0.1), spread, spread[examples.first_slices])
    noise = examples.tissue * (0.55 * spread.exp()).clamp(0.03, 4)
    gain = draw.side * (mean + background) / (noise * factors.mean(PLANE, keepdim=True)) ** 2
    counts = torch.poisson((gain * (integrals * factors + background)).relu())
    return replaced(
        scanner, measured=counts, gain=gain, background_counts=gain * background, factors=factors
    )


def _with_guides(
    model: InContext, scan: PETScan, guide: Tensor, width: float, draw: Draw
) -> InContext:
    seen, is_guided = edges_of(scan, width), draw.chance(GUIDED_SHARE / width)
    channels = guide_channels(guide, seen, uptake_blur(guide, seen))
    return replace(model, guide=only_where(is_guided, channels))


def _on_iterates(model: InContext, scan: StabilisedScan, truth: Tensor) -> Tensor:
    images = torch.stack(list(AUTO.images(scan, in_context(model, scan), MIN_PASSES)))
    iterates = uptake_of(images)
    result = iterates[-AUTO.averaged :].mean(0)
    scale = slope(result.detach()) / AUTO.levels(scan)[-1]
    on_the_way = decibels(((iterates - truth) * scale).flatten(0, 1), FLOOR)
    return torch.lerp(decibels((result - truth) * scale, FLOOR), on_the_way, EARLIER_WEIGHT)


def _on_made_up_noise(model: InContext, scan: StabilisedScan, truth: Tensor, draw: Draw) -> Tensor:
    """White noise, and the blotches of a reconstructed image, which neighbours partly share."""
    blotches = draw.field(0.5, 1.8).real
    blotches = blotches + draw.uniform(0, 0.8) * blotches.roll(1, 0)
    blotches = blotches - blur(blotches, 3.5)  # The data fix the slowest variations.
    blotches = blotches * draw.uniform(0, 0.5) / blotches.std(PLANE, keepdim=True)
    noise = draw.uniform(0.5, 1) * torch.randn_like(truth) + blotches
    clean, sigma = stabilise(truth), draw.log_uniform(3, 90) / 255
    denoised = in_context(replace(model, guide=None), scan)(clean + sigma * noise, sigma)
    return decibels((denoised - clean) / sigma, FLOOR)
