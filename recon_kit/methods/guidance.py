"""An anatomical image, such as an MR image, as a guide for PET."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import ArrayInput, as_array
from recon_kit.methods.denoisers import Model, Wrapped, as_denoiser, estimate_noise
from recon_kit.methods.driver import Plan
from recon_kit.methods.rdp import rdp
from recon_kit.methods.registration import Match, detail_width, match, moved
from recon_kit.methods.rules.poisson import AUTO
from recon_kit.physics.fourier import blur
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan
from recon_kit.priors.anatomy import local_fit, tissue_classes, where_confirmed
from recon_kit.solvers.pam import Denoiser

MOVED = (
    "The guide was not registered to the counts. It was moved by {:.1f} pixels down and {:.1f} to"
    " the right, and turned {:.1f}° clockwise."
)
# The result is a mean of three images, whose errors differ: without the guide, with the local fit,
# and with Bowsher's prior. That limits the harm of an imperfect guide.
SHARES = (0.1, 0.5, 0.4)
BOWSHER_ITERATIONS = 60
LEAST_AGREEMENT = 0.25
# All lengths below are in units of ``detail_width``.
FITS = ((4, 2.2), (7, 4.5))  # (classes, window): the mean of a local fit and a more detailed one
SHARP = 1  # the blur that is found even for sharp uptake, since no guide explains every edge
SMOOTHEST = 1.5
FARTHEST = 6


def checked_guides(guide: ArrayInput | None, scans: Sequence[Scan]) -> list[Tensor]:
    """A real image for each scan, from one image for all or from a stack. Empty without a guide."""
    if guide is None:
        return []
    values = as_array(guide, "guide", (2, 3))
    values = np.abs(values) if np.iscomplexobj(values) else values
    if values.ndim == 3 and len(values) != len(scans):
        raise ValueError(f"The guide has {len(values)} slices, for {len(scans)} scans.")
    for scan in scans:
        if scan.regime != "pet":
            raise ValueError(f"A guide is for a PET sinogram, and not for {scan!r}.")
        if values.shape[-2:] != scan.shape:
            raise ValueError(
                f"The guide has shape {values.shape[-2:]}, but the PET image has {scan.shape}."
                " Resample the guide to the PET image's pixels."
            )
    return list(torch.from_numpy(values).expand(len(scans), -1, -1))


def guided(scan: PETScan, guide: Tensor, model: Model) -> Plan:
    """``auto`` with a guide, once the counts have shown where it lies and that it fits.

    The stacked ``scan`` is one slice, or the slices of one volume.
    """
    guide = guide - guide.min()
    guide = _without_noise(guide / guide.max().clamp_min(1e-30))
    found, width, unguided = match(guide, scan), detail_width(scan), AUTO.plan(scan, model)
    if objection := _objection(found, width):
        return replace(unguided, warning=f"The guide was not used. {objection}")
    guide = moved(guide.cpu(), found.motion).to(guide.device)
    uptake = blur(scan.first_image(), 2 * width).relu()
    smoothing = math.sqrt(max(found.blur**2 - (SHARP * width) ** 2, 0))
    fits = [
        local_fit(blur(tissue_classes(guide, uptake, classes), smoothing), window * width)
        for classes, window in FITS
    ]

    def on_the_remainder(new_denoiser: Callable[[], Denoiser]) -> Denoiser:
        denoiser = new_denoiser()

        def apply(image: Tensor, sigma: Tensor) -> Tensor:
            explained = torch.stack([fit(image) for fit in fits]).mean(0)
            explained = where_confirmed(explained, image, width)
            return explained + denoiser(image - explained, sigma)

        return apply

    with_guide = AUTO.plan(scan, Wrapped(model, on_the_remainder)).iterates
    pairs = zip(unguided.iterates, with_guide, strict=True)
    bowsher = rdp(scan, guide=guide, iterations=BOWSHER_ITERATIONS).last_image()
    iterates = (
        (SHARES[0] * plain + SHARES[1] * fitted + SHARES[2] * bowsher, notes)
        for (plain, notes), (fitted, _) in pairs
    )
    notice = MOVED.format(*found.motion) if found.distance > width else None
    return replace(unguided, iterates=iterates, warning=notice)


def _without_noise(guide: Tensor) -> Tensor:
    """The fit would copy the guide's noise into the PET image."""
    noise = estimate_noise(guide[len(guide) // 2].cpu().numpy())
    sigma = guide.new_full((len(guide), 1, 1), 1.5 * noise + 1e-4)
    return as_denoiser("mwcnn", guide.device)(guide, sigma)


def _objection(found: Match, width: float) -> str | None:
    if found.agreement < LEAST_AGREEMENT or found.distance > FARTHEST * width:
        return (
            f"It explains {found.agreement:.0%} of the edges that the counts show, or lies too far"
            " from them. Check that it shows the same person and slice, and register it."
        )
    if found.blur > SMOOTHEST * width:
        return (
            "The counts show its outline, but not its fine detail. Check that it shows the same"
            " person and slice, and that the scan has the scanner's blur (psf)."
        )
    return None
