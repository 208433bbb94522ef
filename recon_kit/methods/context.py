"""What the PET denoiser may see beside its slice: the neighbouring slices, and a guide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor, nn

from recon_kit.methods.registration import Edges
from recon_kit.networks.mwcnn import CompactMWCNN
from recon_kit.physics.fourier import blur
from recon_kit.physics.scan import Scan
from recon_kit.physics.stabilised import StabilisedScan, stabilise, uptake_of
from recon_kit.priors.anatomy import local_fit, tissue_classes

# Lengths are in units of the width of the finest detail.
FITS = ((4, 2.2), (7, 4.5))  # (classes, window): a more local fit, and one with more classes
SHARP = 1  # the blur that is found even for sharp uptake, since no guide explains every edge
CHANNELS = 2 + len(FITS) + 1  # two neighbours, the fits, and the guide itself
KNEE = 4  # Differences of more than so many noise levels are compressed.
Channels = Callable[[Tensor, Tensor], list[Tensor]]  # from a batch of images and their level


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


def guide_channels(guide: Tensor, seen: Edges, uptake_blur: Tensor) -> Channels:
    """How the image differs from its local fits by a registered guide, and the guide's edges.

    The guide is first blurred to the sharpness that the counts show.
    """
    smoothing = (uptake_blur**2 - (SHARP * seen.width) ** 2).relu().sqrt()[:, None]
    classes = [blur(tissue_classes(guide, seen.uptake, count), smoothing) for count, _ in FITS]
    fits = [
        local_fit(each, window * seen.width)
        for each, (_, window) in zip(classes, FITS, strict=True)
    ]
    # The number of a pixel's class is its intensity, on a scale that does not depend on units.
    numbers = torch.arange(classes[-1].shape[1], device=guide.device)[:, None, None]
    intensity = (classes[-1] * numbers).sum(1)
    edges = intensity - blur(intensity, 3 * seen.width)
    return lambda image, sigma: [*((fit(image) - image) / sigma for fit in fits), edges]


def only_where(is_guided: Tensor, channels: Channels) -> Channels:
    """The ``channels`` for the slices that are marked, and none for the others."""
    return lambda image, sigma: [is_guided * each for each in channels(image, sigma)]
