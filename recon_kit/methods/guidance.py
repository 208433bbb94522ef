"""An anatomical image, such as an MR image, as a guide for PET."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import ArrayInput, as_array
from recon_kit.methods.context import InContext, guide_channels
from recon_kit.methods.denoisers import as_denoiser, estimate_noise
from recon_kit.methods.driver import Plan
from recon_kit.methods.registration import match, moved
from recon_kit.methods.rules.poisson import AUTO
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan

MOVED = (
    "The guide was not registered to the counts. It was moved by {:.1f} pixels down and {:.1f} to"
    " the right, and turned {:.1f}° clockwise."
)
NOT_USED = (
    "The guide was not used. It explains {:.0%} of the edges that the counts show, or lies too far"
    " from them. Check that it shows the same person and slice, and register it."
)
BLURRED = (
    "The guide was blurred, because the counts show its outline but not its fine detail. Check that"
    " it shows the same person and slice, and that the scan has the scanner's blur (psf)."
)
NORMAL_MEDIAN = 0.6745  # of the absolute value of a standard normal variable
LEAST_AGREEMENT = 0.25
SMOOTHEST, FARTHEST = 1.5, 6  # in units of the width of the finest detail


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


def guided(scan: PETScan, guide: Tensor, model: InContext) -> Plan:
    """``auto`` with a guide, once the counts have shown where it lies and that it fits.

    The stacked ``scan`` is one slice, or the slices of one volume.
    """
    guide = guide - guide.min()
    guide = _without_noise(guide / guide.max().clamp_min(1e-30))
    found = match(guide, scan, width=max(1, max(scan.shape) / 128))
    if found.agreement < LEAST_AGREEMENT or found.distance > FARTHEST * found.width:
        return replace(AUTO.plan(scan, model), warning=NOT_USED.format(found.agreement))
    notices = []
    if found.distance > found.width:
        notices.append(MOVED.format(*found.motion))
    if found.blur > SMOOTHEST * found.width:
        notices.append(BLURRED)
    channels = guide_channels(moved(guide.cpu(), found.motion).to(guide.device), scan, found)
    return replace(AUTO.plan(scan, replace(model, guide=channels)), warning=" ".join(notices))


def _without_noise(guide: Tensor) -> Tensor:
    """The fit would copy the guide's noise into the PET image."""
    middle = guide[len(guide) // 2].cpu().numpy()
    # The air of a magnitude image shows about half of its noise. The finest detail in the body is
    # an upper bound, which is zero for a map of labels.
    in_body = middle[1:, 1:] >= middle[1:, 1:].mean() / 2
    detail = np.abs(np.diff(np.diff(middle, axis=0), axis=1))[in_body] / 2
    noise = min(2 * estimate_noise(middle), np.median(detail) / NORMAL_MEDIAN)
    sigma = guide.new_full((len(guide), 1, 1), float(noise) + 1e-4)
    return as_denoiser("mwcnn", guide.device)(guide, sigma)
