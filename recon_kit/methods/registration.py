"""Compare a guide with the counts: where it lies, and how sharp the uptake is beside it.

Both come from one regression, of the edges in a filtered back-projection on the edges of the
guide's tissue classes. That image is linear in the counts, so its blur is known.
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
from recon_kit.priors.anatomy import solve_positive, tissue_classes

CLASSES = 6
MAX_SLICES = 6  # A volume is registered on so many of its slices.
BLURS = (0, 0.5, 0.75, 1, 1.5, 2, 3, 4)  # in units of ``Edges.width``
MIN_MOTION = 0.25  # pixels; a smaller one may be noise, and resampling would blur the guide
MIN_EVIDENCE = 11  # the χ² that three parameters exceed by chance once in a hundred times
Motion = tuple[float, ...]  # down and to the right in pixels, and clockwise in degrees
NO_MOTION: Motion = (0.0, 0.0, 0.0)


class Edges(NamedTuple):
    """What the counts of a stacked scan show of the anatomy."""

    edges: Tensor
    uptake: Tensor  # a smooth image, which says where the body is
    width: float  # the size in pixels of the finest detail that the counts are expected to show
    psf: float  # the scanner's blur, as a Gaussian's σ in pixels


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
