"""A prior from a guide: near each pixel, the uptake is some function of the guide's intensity.

The function is fitted anew in each neighbourhood, so the guide may have any contrast. Where the
guide lies, and how sharp the uptake is, come from a regression of PET's edges on the guide's.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor
from torch.nn import functional

from recon_kit.physics.fourier import blur
from recon_kit.physics.pet.fbp import filtered_back_projection
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.pet.system_matrix import FWHM_PER_SIGMA
from recon_kit.physics.stabilised import typical_tissue

CLASS_WIDTH = 0.6  # as a share of the distance between two classes
RANK_SHARE = 0.3  # moves the classes towards the intensities that are common
RIDGE = 2e-3  # a class that hardly varies in a neighbourhood gets no weight there

CLASSES = 6
MAX_SLICES = 6  # A volume is registered on so many of its slices.
BLURS = (0, 0.5, 0.75, 1, 1.5, 2, 3, 4)  # in units of ``Edges.width``
MIN_MOTION = 0.25  # pixels; a smaller one may be noise, and resampling would blur the guide
MIN_EVIDENCE = 11  # the χ² that three parameters exceed by chance once in a hundred times
Motion = tuple[float, ...]  # down and to the right in pixels, and clockwise in degrees
NO_MOTION: Motion = (0.0, 0.0, 0.0)

# Lengths are in units of the width of the finest detail.
FITS = ((4, 2.2), (7, 4.5))  # (classes, window): a more local fit, and one with more classes
SHARP = 1  # the blur that is found even for sharp uptake, since no guide explains every edge
Channels = Callable[[Tensor, Tensor], list[Tensor]]  # from a batch of images and their level


def tissue_classes(guide: Tensor, uptake: Tensor, count: int) -> Tensor:
    """Each pixel's shares in ``count`` classes of intensity, as (batch, count, rows, cols).

    The classes span the intensities that the guide has where there is ``uptake``.
    """
    values = guide.flatten(1).contiguous()
    ordered, order = values.sort()
    shares = (uptake.flatten(1) + 1e-12).gather(1, order).cumsum(1)
    shares = shares / shares[:, -1:]
    low, high = (ordered.gather(1, (shares < end).sum(1, keepdim=True)) for end in (0.02, 0.98))
    linear = ((values - low) / (high - low).clamp_min(1e-30)).clamp(0, 1)
    rank = shares.gather(1, torch.searchsorted(ordered, values))
    position = (count - 1) * torch.lerp(linear, rank, RANK_SHARE).view(guide.shape)[:, None]
    centres = torch.arange(count, device=guide.device)[:, None, None]
    return (-(((position - centres) / CLASS_WIDTH) ** 2) / 2).softmax(1)


def local_fit(classes: Tensor, window: float) -> Callable[[Tensor], Tensor]:
    """A function that fits an image by the ``classes``, in a Gaussian ``window`` at each pixel."""
    means = blur(classes, window)
    covariance = blur(classes[:, :, None] * classes[:, None], window)
    covariance -= means[:, :, None] * means[:, None]
    ridge = RIDGE * torch.eye(classes.shape[1], device=classes.device)[..., None, None]
    # Ridge regression is linear in the image, so its equations are solved only once.
    gains = solve_positive(covariance + ridge, (classes - means)[:, :, None])[:, :, 0]

    def fit(image: Tensor) -> Tensor:
        mean = blur(image, window)
        with_classes = blur(classes * image[:, None], window) - means * mean[:, None]
        return mean + (gains * with_classes).sum(1)

    return fit


def solve_positive(matrices: Tensor, targets: Tensor) -> Tensor:
    """Solve positive definite (batch, n, n, ...) systems for ``targets`` (batch, n, m, ...).

    Gauss–Jordan elimination needs no pivoting for them. Unlike torch's solvers, it never waits for
    a GPU, and it takes a small system at every pixel without a copy into another layout.
    """
    size = matrices.shape[1]
    table = torch.cat([matrices, targets], 2)
    for n in range(size):
        row = table[:, n] / table[:, n, n, None]
        table = table - table[:, :, n, None] * row[:, None]
        table[:, n] = row
    return table[:, :, size:]


class Edges(NamedTuple):
    """What the counts of a stacked scan show of the anatomy.

    The edges are those of a filtered back-projection. It is linear, so its blur is known.
    """

    edges: Tensor
    uptake: Tensor  # a smooth image, which says where the body is
    width: float  # the size in pixels of the finest detail that the counts are expected to show
    psf: float  # the scanner's blur, as a Gaussian's σ in pixels

    def at(self, positions: Tensor) -> "Edges":
        return self._replace(edges=self.edges[positions], uptake=self.uptake[positions])


def edges_of(scan: PETScan, width: float) -> Edges:
    integrals = scan.corrected(scan.measured - scan.background_counts) / scan.gain
    image = filtered_back_projection(scan.projector, integrals, torch.ones_like)
    image = image * scan.geometry.field_of_view(image.device)
    # A tumour would outweigh all other edges, so it is scaled down to twice the typical tissue.
    _, tissue = typical_tissue(blur(image, width).relu())
    excess = blur(image, 2 * width).relu() / (2 * tissue).clamp_min(1e-20)
    image = image / tissue.clamp_min(1e-20) / (1 + excess.clamp_max(1e6) ** 4) ** 0.25
    uptake = blur(image, 2 * width).relu()
    return Edges(_band(image, width), uptake, width, scan.psf / FWHM_PER_SIGMA)


def _band(images: Tensor, width: float) -> Tensor:
    return blur(images, width) - blur(images, 3 * width)


def _regression(classes: Tensor, seen: Edges, smoothing: float) -> Callable[[Tensor], Tensor]:
    """A function for the energy of each image that the guide's blurred classes explain."""
    basis = _band(blur(classes, math.hypot(seen.psf, smoothing)), seen.width).flatten(2)
    gram = basis @ basis.mT
    ridge = 1e-4 * gram.amax((1, 2), keepdim=True) + 1e-6
    duals = solve_positive(gram + ridge * torch.eye(CLASSES, device=gram.device), basis)

    def explained(images: Tensor) -> Tensor:
        column = images.flatten(1)[..., None]
        return (basis @ column).mT @ (duals @ column)

    return explained


def uptake_blur(guide: Tensor, seen: Edges, is_volume: bool = False) -> Tensor:
    """How much smoother each slice's uptake is than its registered guide, as a σ in pixels."""
    classes = tissue_classes(guide, seen.uptake, CLASSES)
    energies = [_regression(classes, seen, seen.width * each)(seen.edges) for each in BLURS]
    choices = torch.stack([torch.full_like(energies[0], seen.width * each) for each in BLURS])
    explained = torch.stack(energies)
    if is_volume:
        explained = explained.sum(1, keepdim=True).expand_as(choices)
    return choices.gather(0, explained.argmax(0, keepdim=True))[0]


def best_motion(guide: Tensor, seen: Edges) -> Motion:
    """The one rigid motion within the plane that best fits all slices of the guide to the edges."""
    some = slice(None, None, math.ceil(len(guide) / MAX_SLICES))
    guide, edges, uptake = (each[some].cpu() for each in (guide, seen.edges, seen.uptake))
    explained = _regression(tissue_classes(guide, uptake, CLASSES), seen, 0)

    def unexplained(motion: np.ndarray) -> float:
        # Moving the one PET image back is quicker than moving all of the classes forwards.
        back = moved(edges, motion, back=True)
        return 1 - float(explained(back).sum() / (back.square().sum() + 1e-30))

    options = {"initial_simplex": 1.5 * seen.width * (np.eye(4, 3) - 0.25), "xatol": 0.03}
    best = optimize.minimize(unexplained, np.zeros(3), method="Nelder-Mead", options=options).x
    # Noise always favours some motion a little. An F-test says whether the gain is more than that.
    independent = float((uptake > 0.2).sum()) / (4 * math.pi * seen.width**2)
    is_real = (
        unexplained(np.zeros(3)) / (unexplained(best) + 1e-9) - 1
    ) * independent > MIN_EVIDENCE
    is_needed = is_real and distance(best, guide.shape) > MIN_MOTION
    return tuple(best.tolist()) if is_needed else NO_MOTION


def distance(motion: Motion, shape: Sequence[int]) -> float:
    """About how far the motion moves the body's edge, in pixels."""
    return math.hypot(*motion[:2], math.radians(motion[2]) * max(shape[-2:]) / 3)


def moved(images: Tensor, motion: Motion | np.ndarray, back: bool = False) -> Tensor:
    """``images`` after a rotation about their centre and a shift, or with that motion undone."""
    rows, cols = images.shape[-2:]
    down, across = (torch.arange(n, device=images.device) - (n - 1) / 2 for n in (rows, cols))
    x, y, angle = across[None], down[:, None], math.radians(motion[2] if back else -motion[2])
    if not back:
        x, y = x - motion[1], y - motion[0]
    x, y = x * math.cos(angle) - y * math.sin(angle), x * math.sin(angle) + y * math.cos(angle)
    if back:
        x, y = x + motion[1], y + motion[0]
    grid = torch.stack([2 * x / cols, 2 * y / rows], -1)[None]
    return functional.grid_sample(images[None], grid, "bicubic", "border", align_corners=False)[0]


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
