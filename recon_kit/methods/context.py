"""What the PET denoiser may see beside its slice: the neighbouring slices, and a guide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeGuard

import torch
from torch import Tensor, nn

from recon_kit.methods.registration import Match
from recon_kit.networks.mwcnn import CompactMWCNN
from recon_kit.physics.fourier import blur
from recon_kit.physics.pet.scan import PETScan
from recon_kit.priors.anatomy import local_fit, tissue_classes

# Lengths are in units of the width of the finest detail.
FITS = ((4, 2.2), (7, 4.5))  # (classes, window): a more local fit, and one with more classes
SHARP = 1  # the blur that is found even for sharp uptake, since no guide explains every edge
CHANNELS = 2 + len(FITS) + 1  # two neighbours, the fits, and the guide itself
Channels = Callable[[Tensor, Tensor], list[Tensor]]  # from a batch of images and their level


@dataclass(frozen=True)
class InContext:
    """A network with further input channels. Those that do not apply are zero."""

    network: nn.Module
    is_volume: bool
    guide: Channels | None = None

    def inputs(self, image: Tensor, sigma: Tensor) -> Tensor:
        """The image and its context, as (batch, 1 + ``CHANNELS``, rows, cols)."""
        blank = torch.zeros_like(image)
        neighbours = _from_neighbours(image, sigma) if self.is_volume else [blank, blank]
        guided = self.guide(image, sigma) if self.guide else [blank] * (len(FITS) + 1)
        return torch.stack([image, *neighbours, *guided], dim=1)


def takes_context(model: object) -> TypeGuard[CompactMWCNN]:
    return isinstance(model, CompactMWCNN) and model.config.get("context") == CHANNELS


def _from_neighbours(volume: Tensor, sigma: Tensor) -> list[Tensor]:
    """How each slice differs from its two neighbours. A slice at an end has one of them twice."""
    padded = torch.cat([volume[1:2], volume, volume[-2:-1]])
    return [(padded[:-2] - volume) / sigma, (padded[2:] - volume) / sigma]


def guide_channels(guide: Tensor, scan: PETScan, found: Match) -> Channels:
    """How the image differs from its local fits by a registered guide, and the guide's edges.

    The guide is first blurred to the sharpness that the counts show.
    """
    uptake = blur(scan.first_image(), 2 * found.width).relu()
    smoothing = max(found.blur**2 - (SHARP * found.width) ** 2, 0) ** 0.5
    classes = [blur(tissue_classes(guide, uptake, count), smoothing) for count, _ in FITS]
    fits = [
        local_fit(each, window * found.width)
        for each, (_, window) in zip(classes, FITS, strict=True)
    ]
    # The number of a pixel's class is its intensity, on a scale that does not depend on units.
    numbers = torch.arange(classes[-1].shape[1], device=guide.device)[:, None, None]
    intensity = (classes[-1] * numbers).sum(1)
    edges = intensity - blur(intensity, 3 * found.width)
    return lambda image, sigma: [*((fit(image) - image) / sigma for fit in fits), edges]
