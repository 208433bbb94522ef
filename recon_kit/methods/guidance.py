"""PET with a context: an anatomical image as a guide, or the neighbouring slices of a volume.

A context can mislead. So half of the counts are withheld, and decide how far each slice trusts it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.arrays import ArrayInput, as_array
from recon_kit.methods.augmentation import InContext, Neighbours
from recon_kit.methods.denoisers import as_denoiser, estimate_noise, in_context
from recon_kit.methods.driver import Iterate, Plan
from recon_kit.methods.plug_and_play import AUTO, MIN_PASSES, finest_detail
from recon_kit.physics.batch import replaced, total
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan, selected
from recon_kit.physics.stabilised import StabilisedScan, uptake_of
from recon_kit.priors.anatomy import (
    NO_MOTION,
    Channels,
    Motion,
    best_motion,
    distance,
    edges_of,
    guide_channels,
    moved,
    only_where,
    uptake_blur,
)

WAS_MOVED = (
    "The guide was not registered to the counts. It was moved by {:.1f} pixels down and {:.1f} to"
    " the right, and turned {:.1f}° clockwise."
)
NOT_TRUSTED = (
    "The guide was not trusted{}: withheld counts gave it less than half of the weight. Check that"
    " it shows the same person and slice, and that the scan has the scanner's blur (psf)."
)
NORMAL_MEDIAN = 0.6745  # of the absolute value of a standard normal variable
TRIAL = replace(AUTO, iterations=3, averaged=1)  # A short run is enough to compare two contexts.
NEGLIGIBLE = 0.15  # An image with a lower weight would change the result too little for its time.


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


def helped_by_context(
    scan: Scan, network: nn.Module, guide: Tensor | None, run: Callable[[Scan, InContext], Plan]
) -> Plan:
    """``run`` with a volume's neighbours and the ``guide``, each as far as the counts trust it.

    With a guide, the stacked ``scan`` is one slice, or the slices of one volume.
    """
    units = scan.volume_units
    neighbours = None if units is None or len(units) == 1 else Neighbours.in_order(units)
    model = InContext(network, neighbours)
    if not isinstance(scan, PETScan) or (guide is None and model.neighbours is None):
        return run(scan, model)
    trust, warning = _Trust(scan, InContext(network)), ""
    chosen: dict[str, Any] = {}
    if guide is not None:
        channels, chosen = _weighed_guide(scan, _without_noise(guide), trust)
        # A guide that misleads would make the neighbours' trial fail too.
        model = replace(model, guide=only_where(chosen["guide_weight"] >= 0.5, channels))
        warning = _notices(scan, chosen["guide_motion"], chosen["guide_weight"])
    if model.neighbours:
        chosen["neighbour_weight"] = trust.weigh(model)

    runs = []
    for share, each in zip(trust.shares, trust.models, strict=True):
        if share.any():
            # Without a context the slices are independent, so only those that need it are run.
            is_needed = (share.flatten() > 0) | bool(each.neighbours or each.guide)
            positions = is_needed.nonzero()[:, 0]
            runs.append((positions, share[positions], run(selected(scan, positions), each)))
    plan = runs[-1][2]
    chosen |= plan.chosen
    return replace(plan, iterates=_blended(scan, runs), chosen=chosen, warning=warning)


class _Trust:
    """Each slice's ``shares`` in the images of some ``models``, by two-fold cross-validation."""

    def __init__(self, scan: PETScan, first: InContext) -> None:
        self.halves = [StabilisedScan(half) for half in halves(scan)]
        self.models, self.shares = [first], [torch.ones_like(scan.gain)]
        self.best = self._predictions(first)

    def weigh(self, model: InContext, limit: Tensor | float = 1) -> Tensor:
        """Move towards one more model's image, by the weight that best predicts the other half."""
        other = self._predictions(model)
        withheld = torch.stack([each.measured for each in reversed(self.halves)])
        score = (other - self.best) / ((other + self.best) / 2 + 1)
        slope, curvature = (total(score * (each - self.best)).sum(0) for each in (withheld, other))
        weight = (slope / curvature.clamp_min(1e-30)).relu().clamp_max(limit)
        weight = torch.where((weight - weight.round()).abs() < NEGLIGIBLE, weight.round(), weight)
        self.best = torch.lerp(self.best, other, weight)
        self.shares = [*(each * (1 - weight) for each in self.shares), weight]
        self.models.append(model)
        return weight

    def _predictions(self, model: InContext) -> Tensor:
        return torch.stack([_predicted_counts(half, model) for half in self.halves])


def _weighed_guide(scan: PETScan, guide: Tensor, trust: _Trust) -> tuple[Channels, dict[str, Any]]:
    """The registered guide's channels, and the decisions about it."""
    seen = edges_of(scan, finest_detail(scan.shape))
    motion = best_motion(guide, seen)
    # A motion of less than a pixel may be the registration's own error, so the counts judge it too.
    is_small = 0 < distance(motion, scan.shape) <= seen.width
    found = []
    for each in (NO_MOTION, motion) if is_small else (motion,):
        placed = moved(guide, each)
        smoothing = uptake_blur(placed, seen, is_volume=True)
        channels = guide_channels(placed, seen, smoothing)
        # Counts cannot judge detail below their resolution. A guide whose own fine detail they do
        # not show would add false detail there, so its weight falls with the area of its blur.
        limit = (seen.width / smoothing.clamp_min(seen.width)) ** 2
        trust.weigh(replace(trust.models[0], guide=channels), limit)
        found.append((channels, {"guide_motion": each, "guide_blur": smoothing}))
    channels, decisions = found[int(torch.stack(trust.shares[1:]).flatten(1).sum(1).argmax())]
    return channels, decisions | {"guide_weight": 1 - trust.shares[0]}


def _notices(scan: PETScan, motion: Motion, weight: Tensor) -> str:
    notices, is_doubted = [], weight[total(scan.measured) > 0] < 0.5
    if is_doubted.any():
        where = f" in {is_doubted.sum()} of {len(weight)} slices" if len(weight) > 1 else ""
        notices.append(NOT_TRUSTED.format(where))
    if not is_doubted.all() and distance(motion, scan.shape) > finest_detail(scan.shape):
        notices.append(WAS_MOVED.format(*motion))
    return " ".join(notices)


def _predicted_counts(half: StabilisedScan, model: InContext) -> Tensor:
    assert isinstance(half.scan, PETScan)
    *_, image = TRIAL.images(half, in_context(model, half), MIN_PASSES)
    return half.scan.mean_counts(uptake_of(image))


def halves(scan: PETScan) -> list[PETScan]:
    """Two independent scans of half the duration. A coin decides which one gets each count."""
    counts = scan.measured.cpu()
    whole, generator = counts.floor(), torch.Generator().manual_seed(0)
    first = torch.binomial(whole, torch.full_like(whole, 0.5), generator) + (counts - whole) / 2
    shared = {"gain": scan.gain / 2, "background_counts": scan.background_counts / 2}
    return [replaced(scan, measured=c.to(scan.gain), **shared) for c in (first, counts - first)]


def _blended(scan: PETScan, runs: Sequence[tuple[Tensor, Tensor, Plan]]) -> Iterator[Iterate]:
    """Each run has the positions of its slices, their shares, and its plan."""
    for iterates in zip(*(plan.iterates for _, _, plan in runs), strict=True):
        blend = scan.gain.new_zeros(len(scan.gain), *scan.shape)
        for (positions, share, _), (image, _) in zip(runs, iterates, strict=True):
            blend.index_add_(0, positions, share * image)
        yield blend, iterates[-1][1]


def _without_noise(guide: Tensor) -> Tensor:
    """The guide from 0 to 1, and denoised, since the fit would copy its noise to the PET image."""
    guide = guide - guide.min()
    guide = guide / guide.max().clamp_min(1e-30)
    middle = guide[len(guide) // 2].cpu().numpy()
    # The air of a magnitude image shows about half of its noise. The finest detail in the body is
    # an upper bound, which is zero for a map of labels.
    in_body = middle[1:, 1:] >= middle[1:, 1:].mean() / 2
    detail = np.abs(np.diff(np.diff(middle, axis=0), axis=1))[in_body] / 2
    noise = min(2 * estimate_noise(middle), np.median(detail) / NORMAL_MEDIAN)
    sigma = guide.new_full((len(guide), 1, 1), float(noise) + 1e-4)
    return as_denoiser("mwcnn", guide.device)(guide, sigma)
