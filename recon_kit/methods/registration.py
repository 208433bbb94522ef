"""Compare a guide with the counts: where it lies, how sharp the uptake is, and if they agree.

All three come from one regression, of the edges in a filtered back-projection on the edges of the
guide's tissue classes. That image is linear in the counts, so its blur and its noise are known.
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
from recon_kit.priors.anatomy import tissue_classes

CLASSES = 6
MOST_SLICES = 6
BLURS = (0, 0.5, 0.75, 1, 1.5, 2, 3, 4)  # in units of ``Match.width``
LEAST_MOTION = 0.25  # pixels; a smaller one may be noise, and resampling would blur the guide


class Match(NamedTuple):
    motion: tuple[float, ...]  # down and to the right in pixels, and clockwise in degrees
    distance: float  # about how far that moves the body's edge, in pixels
    width: float  # the size in pixels of the finest detail that the counts are expected to show
    blur: float  # how much smoother the uptake is than the guide, as a Gaussian's σ in pixels
    agreement: float  # the share of the PET image's edges, noise apart, that the guide explains


def _back_projections(scan: PETScan) -> tuple[Tensor, Tensor]:
    """For a stacked scan, the filtered back-projection of its counts, and of noise like theirs."""
    signs = torch.randn(scan.measured.shape[-2:], generator=torch.Generator().manual_seed(0)).sign()
    sinograms = scan.measured - scan.background_counts, scan.measured.sqrt() * signs.to(scan.gain)
    inside = scan.geometry.field_of_view().to(scan.gain)
    image, noise = (
        filtered_back_projection(scan.projector, scan.corrected(each) / scan.gain, torch.ones_like)
        for each in sinograms
    )
    return inside * image, inside * noise


def match(guide: Tensor, scan: PETScan, width: float, is_registered: bool = False) -> Match:
    """One rigid motion within the plane, and one blur, for all slices of a stacked scan."""
    some = slice(None, None, math.ceil(len(guide) / MOST_SLICES))
    guide, image, noise = (each[some].cpu() for each in (guide, *_back_projections(scan)))

    def edges(images: Tensor) -> Tensor:
        return blur(images, width) - blur(images, 3 * width)

    target, uptake = edges(image), blur(image, 2 * width).relu()

    def regression(guide: Tensor, smoothing: float) -> Callable[[Tensor], float]:
        """A function for the share of an image's energy that the guide's classes explain."""
        classes = tissue_classes(guide, uptake, CLASSES)
        basis = edges(blur(classes, math.hypot(scan.psf / FWHM_PER_SIGMA, smoothing))).flatten(2)
        inverse = torch.linalg.pinv(basis @ basis.mT, rtol=1e-4, atol=1e-6, hermitian=True)

        def explained(images: Tensor) -> float:
            products = basis @ images.flatten(1)[..., None]
            return float((products.mT @ inverse @ products).sum() / (images.square().sum() + 1e-30))

        return explained

    best = np.zeros(3)
    if not is_registered:
        # Moving the one PET image back is quicker than moving all of the classes forwards.
        explained = regression(guide, 0)
        best = optimize.minimize(
            lambda motion: -explained(moved(target, motion, back=True)),
            best,
            method="Nelder-Mead",
            options={"initial_simplex": 1.5 * width * (np.eye(4, 3) - 0.25), "xatol": 0.03},
        ).x
    distance = float(np.linalg.norm(best * [1, 1, np.deg2rad(max(scan.shape) / 3)]))
    motion = tuple(best.tolist()) if distance > LEAST_MOTION else (0, 0, 0)
    guide = moved(guide, motion)
    shares = {width * each: regression(guide, width * each)(target) for each in BLURS}
    smoothing = max(shares, key=shares.__getitem__)
    signal = 1 - float(edges(noise).square().sum() / (target.square().sum() + 1e-30))
    return Match(motion, distance, width, smoothing, shares[smoothing] / max(signal, 0.1))


def moved(images: Tensor, motion: Sequence[float] | np.ndarray, back: bool = False) -> Tensor:
    """``images`` after a rotation about their centre and a shift, or with that motion undone."""
    rows, cols = images.shape[-2:]
    down, across = (torch.arange(n) - (n - 1) / 2 for n in (rows, cols))
    x, y, angle = across[None], down[:, None], math.radians(motion[2] if back else -motion[2])
    if not back:
        x, y = x - motion[1], y - motion[0]
    x, y = x * math.cos(angle) - y * math.sin(angle), x * math.sin(angle) + y * math.cos(angle)
    if back:
        x, y = x + motion[1], y + motion[0]
    grid = torch.stack([2 * x / cols, 2 * y / rows], -1)[None]
    return functional.grid_sample(images[None], grid, "bicubic", "border", align_corners=False)[0]
