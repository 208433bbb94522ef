"""What a denoiser is given: real images in batches, flips, shifts, dithering, and PET's context.

A denoiser makes the same errors whenever it sees the same image. If each iteration shows it the
image flipped, shifted and with a little new noise, its errors average out instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from recon_kit.arrays import Denoiser
from recon_kit.networks.mwcnn import CompactMWCNN
from recon_kit.physics.fourier import PLANE, smooth_phase
from recon_kit.physics.scan import Scan
from recon_kit.physics.stabilised import StabilisedScan, stabilise, uptake_of
from recon_kit.priors.anatomy import FITS, Channels
from recon_kit.priors.symmetry import flip, flip_back

PROBE_LEVEL = 10 / 255
# These bound a network's memory. A CPU is fastest while the features fit into its cache.
PIXELS_AT_ONCE, PIXELS_AT_ONCE_ON_CPU = 32 * 256**2, 256**2
CHANNELS = 2 + len(FITS) + 1  # two neighbours, the fits, and the guide itself
KNEE = 4  # Differences of more than so many noise levels are compressed.


def dithered(
    denoiser: Denoiser,
    present: Tensor,
    share: float,
    max_noise: Tensor | float = math.inf,
    is_volume: bool = False,
) -> Denoiser:
    """Add to the noise that is ``present``, up to this ``share`` of the level or ``max_noise``.

    A network erases texture if it is told of noise that the image does not have.
    """
    calls = count()

    def apply(image: Tensor, sigma: Tensor) -> Tensor:
        pair, second = divmod(next(calls), 2)
        amount = ((share * sigma).clamp_max(max_noise) ** 2 - present**2).relu().sqrt()
        # Each slice of a volume needs its own noise, or its neighbours would confirm that noise.
        noise = _noise(image[None] if is_volume else image, pair)
        # Opposite signs in successive calls cancel most of the noise that the denoiser leaves.
        return denoiser(image + (-amount if second else amount) * noise, sigma)

    return apply


def flipped_and_shifted(denoiser: Denoiser) -> Denoiser:
    """Each call sees another of the eight flips and another shift (cycle spinning)."""
    calls = count()
    return lambda image, sigma: _in_view(denoiser, image, sigma, next(calls))


def depends_on_position(denoiser: Denoiser, image: Tensor) -> bool:
    """Whether a flip breaks the denoiser, as it does one with a fixed size or a mask of its own.

    Two views of a noisy ``image`` otherwise give results that differ by less than the noise.
    """
    sigma = torch.full((1, 1, 1), PROBE_LEVEL, device=image.device)
    noisy = image[:1] + sigma * _noise(image, 0)
    upright = denoiser(noisy, sigma)
    try:
        turned = _in_view(denoiser, noisy, sigma, 5)
    except (ValueError, IndexError, RuntimeError):
        return True
    return bool((turned - upright).square().mean().sqrt() > PROBE_LEVEL)


def _in_view(denoiser: Denoiser, image: Tensor, sigma: Tensor, number: int) -> Tensor:
    view, down, across = 3 * number % 8, number % 5, number // 2 % 7
    result = denoiser(flip(image, view).roll((down, across), PLANE), sigma)
    return flip_back(result.roll((-down, -across), PLANE), view)


def _noise(images: Tensor, seed: int) -> Tensor:
    """The same white noise for each image, so that a result does not depend on its batch."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(images.shape[1:], dtype=images.dtype, generator=generator)
    return noise.to(images.device, non_blocking=True)


def on_images(network: Callable[[Tensor, Tensor], Tensor]) -> Denoiser:
    """A network for batches that have no channel axis, unless they come with a context."""

    def apply(images: Tensor, sigmas: Tensor) -> Tensor:
        pixels = PIXELS_AT_ONCE_ON_CPU if images.is_cpu else PIXELS_AT_ONCE
        size = max(pixels // math.prod(images.shape[-2:]), 1)
        images = images if images.ndim == 4 else images[:, None]
        levels = sigmas.expand(len(images), 1, 1)
        parts = zip(images.split(size), levels[:, None].split(size), strict=True)
        return torch.cat([network(*part)[:, 0] for part in parts])

    return apply


def by_parts(denoiser: Denoiser) -> Denoiser:
    """Denoise a complex image as two real ones, after removing its slowly varying phase."""

    def apply(image: Tensor, sigma: Tensor) -> Tensor:
        if not image.is_complex():
            return denoiser(image, sigma)
        phase = smooth_phase(image)
        aligned = image * phase.conj()
        parts = denoiser(torch.cat([aligned.real, aligned.imag]), torch.cat([sigma, sigma]))
        return phase * torch.complex(*parts.chunk(2))

    return apply


class Neighbours(NamedTuple):
    """Each slice has its own units, so that a hot one does not set the noise level of the rest."""

    positions: Tensor  # (2, batch): those of the slices before and after, or the slice's own
    units: Tensor  # (batch, 1, 1): the activity that is 1 in each slice's scan

    @classmethod
    def in_order(cls, units: Tensor) -> "Neighbours":
        """For the slices of one volume. A slice at an end has its one neighbour twice."""
        own, last = torch.arange(len(units), device=units.device), len(units) - 1
        return cls(torch.stack([(own - 1).abs(), last - (last - own - 1).abs()]), units)

    def differences(self, scan: Scan, image: Tensor) -> list[Tensor]:
        """Each neighbour in the slice's own units, less the slice."""
        if not isinstance(scan, StabilisedScan):
            activity = image * self.units
            return [activity.index_select(0, at) / self.units - image for at in self.positions]
        units = self.units * scan.unit
        activity = uptake_of(image) * units
        return [stabilise(activity.index_select(0, at) / units) - image for at in self.positions]


@dataclass(frozen=True)
class InContext:
    """A network with further input channels. Those that do not apply are zero."""

    network: nn.Module
    neighbours: Neighbours | None = None
    guide: Channels | None = None

    def inputs(self, scan: Scan, image: Tensor, sigma: Tensor) -> Tensor:
        """A solver's image and its context, as (batch, 1 + ``CHANNELS``, rows, cols)."""
        blank = torch.zeros_like(image)
        differences = self.neighbours.differences(scan, image) if self.neighbours else [blank] * 2
        compressed = [KNEE * torch.asinh(each / (KNEE * sigma)) for each in differences]
        guided = self.guide(image, sigma) if self.guide else [blank] * (len(FITS) + 1)
        return torch.stack([image, *compressed, *guided], dim=1)


def takes_context(model: object) -> TypeGuard[CompactMWCNN]:
    return isinstance(model, CompactMWCNN) and model.config.get("context") == CHANNELS
