"""The loss of the PET denoiser: ``auto`` runs on scans that the device simulates.

The noise in its iterates is correlated, and partly left over from earlier iterations. A network
that has only seen synthetic noise takes it for texture, which then grows with each iteration.

An image in a pool is (rows, cols), or (kinds, slices, rows, cols) where the kinds are the uptake
and perhaps an MR image. Neighbours and guides that an image lacks are made from the image itself.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from recon_kit.data.synthetic import SLICES
from recon_kit.methods.augmentation import InContext, Neighbours, takes_context
from recon_kit.methods.denoisers import in_context
from recon_kit.methods.plug_and_play import AUTO, MIN_PASSES
from recon_kit.physics.batch import replaced, total
from recon_kit.physics.fourier import PLANE, blur
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import stack
from recon_kit.physics.stabilised import StabilisedScan, slope, stabilise, uptake_of
from recon_kit.priors.anatomy import edges_of, guide_channels, only_where, uptake_blur
from recon_kit.training.denoising import decibels
from recon_kit.training.patches import Draw, ImageBank, Pool
from recon_kit.training.step import DeviceLoss

# Each kind of batch: the scanner's blur and the width of the finest detail, in pixels.
SCANNERS = ((0, 1), (0, 2), (0.9, 1), (1.2, 1), (1.7, 1), (2.3, 1), (3.6, 2))
VOLUME_SHARE, GUIDED_SHARE = 0.25, 0.4  # of the slices
EARLIER_WEIGHT = 0.2  # Each iterate counts a little, so that the network stays a denoiser.
SYNTHETIC_WEIGHT = 0.1  # Synthetic noise keeps it a denoiser for reconstructed images too.
FLOOR = 0.015
LESIONS = 8  # A network that rarely sees its prior contradicted learns to erase lesions.
WRONG_GUIDES, ODD_SLICES = 0.08, 0.06  # shares of the slices


class Examples(NamedTuple):
    """The slices of some volumes, and then unrelated slices. Each is (count, side, side)."""

    uptake: Tensor
    tissue: Tensor  # the typical uptake without any hot organ, (count, 1, 1)
    guide: Tensor
    neighbours: Tensor  # as in :class:`Neighbours`
    first_slices: Tensor  # the position of the first slice of each slice's volume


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
            _on_synthetic_noise(model, stabilised, truth, draw),
            SYNTHETIC_WEIGHT,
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


def _on_synthetic_noise(
    model: InContext, scan: StabilisedScan, truth: Tensor, draw: Draw
) -> Tensor:
    """White noise, and the blotches of a reconstructed image, which neighbours partly share."""
    blotches = draw.field(0.5, 1.8).real
    blotches = blotches + draw.uniform(0, 0.8) * blotches.roll(1, 0)
    blotches = blotches - blur(blotches, 3.5)  # The data fix the slowest variations.
    blotches = blotches * draw.uniform(0, 0.5) / blotches.std(PLANE, keepdim=True)
    noise = draw.uniform(0.5, 1) * torch.randn_like(truth) + blotches
    clean, sigma = stabilise(truth), draw.log_uniform(3, 90) / 255
    denoised = in_context(replace(model, guide=None), scan)(clean + sigma * noise, sigma)
    return decibels((denoised - clean) / sigma, FLOOR)


def random_examples(bank: ImageBank, volumes: int, singles: int, side: int) -> Examples:
    stacks = [
        _stacks(bank, Draw(count, side, bank.device), slices)
        for count, slices in ((volumes, SLICES), (singles, 1))
    ]
    uptake, tissue, guide = (
        torch.cat([part.flatten(0, 1) for part in parts]) for parts in zip(*stacks, strict=True)
    )
    draw = Draw(len(uptake), side, bank.device)
    # Some slices have nothing to do with their neighbours, or are far hotter.
    gain = torch.where(draw.chance(ODD_SLICES), draw.normal(1.5).exp(), 1)
    is_turned = draw.chance(ODD_SLICES / 2)
    uptake, guide = (torch.where(is_turned, each.mT, each) for each in (uptake, guide))
    wrong = torch.where(draw.chance(0.5), guide.flip(-1), guide.roll((2, 3), PLANE))
    guide = torch.where(draw.chance(WRONG_GUIDES), wrong, guide)

    own = torch.arange(len(uptake), device=bank.device)
    at_start, at_end = own % SLICES == 0, own % SLICES == SLICES - 1
    in_volume = own < volumes * SLICES
    neighbours = own + in_volume * torch.stack([2 * at_start - 1, 1 - 2 * at_end])
    first_slices = own - in_volume * (own % SLICES)
    return Examples(gain * uptake, gain * tissue, _imperfect(guide, draw), neighbours, first_slices)


def _stacks(bank: ImageBank, draw: Draw, slices: int) -> tuple[Tensor, Tensor, Tensor]:
    """The uptake, its typical value and its guide, as (count, slices, ...)."""
    values, kinds, depths = bank.patches(draw.count, draw.side)
    values = values[:, :, :slices].expand(-1, -1, slices, -1, -1).relu()
    values = values / values.amax((2, 3, 4), keepdim=True).clamp_min(0.05)
    depth = (torch.arange(slices, device=draw.device) - slices // 2)[:, None, None]
    # An image without neighbours bends a little more from each slice to the next.
    motion = (draw.uniform(0, 1.1) ** 2 * draw.field(3, 16) * (depths == 1))[:, None] * depth
    uptake, guide = _warped(values[:, 0], motion), _warped(values[:, -1], motion)

    other = _with_new_contrast(uptake, draw)
    is_made_up, is_swapped = (kinds == 1)[:, None], draw.chance(0.2)[:, None]
    guide = torch.where(is_made_up, torch.where(is_swapped, uptake, other), guide)
    uptake = torch.where(is_made_up & is_swapped, other, uptake)
    outline = _outline(draw)[:, None]
    smoothing = draw.uniform(0.3, 1.8) * draw.chance(0.15)
    uptake = blur(outline * uptake, smoothing[:, None]).relu() + 1e-4
    # Weighting by the root of the uptake counts neither the air nor a tumour for much.
    tissue = (total(uptake) / total(uptake.sqrt())).square().mean(1, keepdim=True)
    uptake = _with_lesions(uptake, tissue, depth, draw)
    return uptake, tissue.expand(-1, slices, -1, -1), outline * guide


def _warped(images: Tensor, motion: Tensor) -> Tensor:
    """``motion`` is in pixels, with its two directions as the parts of a complex number."""
    side = images.shape[-1]
    down, across = Draw(1, side, images.device).places()
    grid = torch.view_as_real(2 * (across + 1j * down + motion / side)).flatten(0, -4)
    planes = images.reshape(-1, 1, side, side)
    warped = functional.grid_sample(planes, grid, "bicubic", "border", align_corners=False)
    return warped.view(images.shape).relu()


def _with_new_contrast(images: Tensor, draw: Draw) -> Tensor:
    """A random function of the intensities, which leaves the air dark."""
    places = images * draw.uniform(2, 4)[:, None]
    other = sum(
        draw.uniform(0.1, 1)[:, None] * (1 - (places - n).abs()).relu() for n in range(1, 6)
    )
    return other * (draw.uniform(0, 0.2) * draw.field(3, 12).real).exp()[:, None]


def _outline(draw: Draw) -> Tensor:
    """None, or a random ellipse. The network would learn a fixed one from the patch's border."""
    down, across = (
        (at - draw.uniform(-0.08, 0.08)) / draw.uniform(0.3, 0.62) for at in draw.places()
    )
    inside = (1 - torch.hypot(down, across)) * draw.side / 2 / draw.log_uniform(0.7, 5)
    return torch.where(draw.chance(0.4), 1, inside.clamp(0, 1))


def _with_lesions(uptake: Tensor, tissue: Tensor, depth: Tensor, draw: Draw) -> Tensor:
    """Lesions from the faintest to the clearest, and sometimes a very hot organ, point or line."""
    body = (2 * blur(uptake, 1.5) / tissue).clamp(0, 1)
    each = replace(draw, count=draw.count * LESIONS)
    lesions = _ellipsoids(each, each.log_uniform(0.8, 4), depth).unflatten(0, (-1, LESIONS))
    contrast = torch.where(each.chance(0.85), each.log_uniform(0.15, 3.5), each.uniform(-1, -0.3))
    contrast, is_present = (
        values.view(-1, LESIONS, 1, 1, 1) for values in (contrast, each.uniform(0, 1))
    )
    lesions = lesions * contrast * (is_present < draw.uniform(-0.5, 1)[:, None, None])
    uptake = (uptake + lesions.clamp_max(0).sum(1) * uptake).relu()
    uptake = uptake + lesions.relu().sum(1) * body * tissue

    organ = _ellipsoids(draw, draw.log_uniform(0.3, 9), depth, stretch=0.45)
    organ = blur(organ, (draw.uniform(0, 1.6) * draw.chance(0.6))[:, None]).relu()
    organ = organ * (organ > 1e-3) * (draw.uniform(0, 0.3) * draw.field(1, 4).real).exp()[:, None]
    return uptake + organ * tissue * (draw.log_uniform(5, 400) * draw.chance(0.14))[:, None] + 1e-5


def _ellipsoids(draw: Draw, radius: Tensor, depth: Tensor, stretch: float = 0.15) -> Tensor:
    """The share of each voxel that an ellipsoid fills, as (count, slices, side, side)."""
    down, across = (draw.side * (at - draw.uniform(-0.36, 0.36)) for at in draw.places())
    turned = (across + 1j * down) * torch.polar(torch.ones_like(radius), draw.uniform(0, torch.pi))
    aspect = draw.normal(stretch).exp()
    in_plane = torch.hypot(turned.real * aspect, turned.imag / aspect)[:, None]
    reach = (len(depth) - 1) / 2
    along = (depth - draw.uniform(-reach, reach)[:, None]) * draw.uniform(0.7, 1.8)[:, None]
    return (radius[:, None] + 0.5 - torch.hypot(in_plane, along)).clamp(0, 1)


def _imperfect(guide: Tensor, draw: Draw) -> Tensor:
    """A guide with lesions of its own, uneven brightness, a little distortion, and noise."""
    guide = guide / guide.amax(PLANE, keepdim=True).clamp_min(0.05)
    flat = torch.zeros(1, 1, 1, device=draw.device)
    for _ in range(4):
        lesion = _ellipsoids(draw, draw.log_uniform(1.2, 5), flat)[:, 0] * draw.chance(0.5)
        guide = guide + lesion * (guide > 0.1) * (draw.uniform(0.1, 1) - guide)
    guide = guide * (draw.uniform(0, 0.1) * draw.field(10, 14).real).exp()
    guide = _warped(guide, draw.uniform(0, 0.7) ** 2 * draw.chance(0.5) * draw.field(6, 10))
    guide = guide + draw.uniform(0, 0.15) ** 2 * torch.randn_like(guide)
    return torch.where(draw.chance(0.2), -guide, guide)
