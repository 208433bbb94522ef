"""PET with a context: an anatomical image as a guide, or the neighbouring slices of a volume.

A context can mislead. So half of the counts are withheld, and decide how far each slice trusts it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import ArrayInput, as_array
from recon_kit.methods.context import InContext, guide_channels
from recon_kit.methods.denoisers import as_denoiser, estimate_noise, in_context
from recon_kit.methods.driver import Iterate, Plan
from recon_kit.methods.registration import best_motion, distance, edges_of, moved, uptake_blur
from recon_kit.methods.rules.poisson import AUTO, MIN_PASSES, finest_detail
from recon_kit.physics.batch import replaced, total
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan
from recon_kit.physics.stabilised import StabilisedScan, uptake_of

WAS_MOVED = (
    "The guide was not registered to the counts. It was moved by {:.1f} pixels down and {:.1f} to"
    " the right, and turned {:.1f}° clockwise."
)
NOT_TRUSTED = (
    "The guide was not trusted: withheld counts gave it a weight of {:.0%}. Check that it shows the"
    " same person and slice, and that the scan has the scanner's blur (psf)."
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
    scan: Scan, model: InContext, guide: Tensor | None, run: Callable[[Scan, InContext], Plan]
) -> Plan:
    """``run`` with the model's neighbours and the ``guide``, each as far as the counts trust it.

    With a guide, the stacked ``scan`` is one slice, or the slices of one volume.
    """
    if not isinstance(scan, PETScan) or (guide is None and model.neighbours is None):
        return run(scan, model)
    models: dict[str, InContext] = {"neighbour_weight": model} if model.neighbours else {}
    chosen: dict[str, Any] = {}
    notices = []
    if guide is not None:
        seen = edges_of(scan, finest_detail(scan.shape))
        guide = _without_noise(guide)
        motion = best_motion(guide, seen)
        guide = moved(guide, motion)
        smoothing = uptake_blur(guide, seen, is_volume=True)
        models["guide_weight"] = replace(model, guide=guide_channels(guide, seen, smoothing))
        chosen = {"guide_motion": motion, "guide_blur": smoothing}

    candidates = [InContext(model.network), *models.values()]
    weights = _trust(scan, candidates)
    if guide is not None and (weight := weights[-1].mean().item()) < 0.5:
        notices.append(NOT_TRUSTED.format(weight))
    elif guide is not None and distance(motion, scan.shape) > seen.width:
        notices.append(WAS_MOVED.format(*motion))
    shares = _shares(weights)
    # Without a context the slices are independent, so only those that need that image get it.
    needed = shares[0].flatten().nonzero()[:, 0]
    runs = []
    if len(needed):
        runs.append((needed, shares[0][needed], run(_selected(scan, needed), candidates[0])))
    for share, each in zip(shares[1:], candidates[1:], strict=True):
        if share.any():
            runs.append((torch.arange(len(share), device=share.device), share, run(scan, each)))
    plan = runs[-1][2]
    chosen |= {**plan.chosen, **dict(zip(models, weights, strict=True))}
    return replace(plan, iterates=_blended(scan, runs), chosen=chosen, warning=" ".join(notices))


def _trust(scan: PETScan, candidates: Sequence[InContext]) -> list[Tensor]:
    """How far to go from each model's image towards the next one's, from 0 to 1.

    Each half of the counts is reconstructed, and predicts the other half. The weight is that of
    the best prediction, by weighted least squares.
    """
    halves = [StabilisedScan(half) for half in _halves(scan)]
    withheld = torch.stack([each.measured for each in reversed(halves)])
    predictions = (
        torch.stack([_predicted_counts(half, model) for half in halves]) for model in candidates
    )
    best, weights = next(predictions), []
    for other in predictions:
        score = (other - best) / ((other + best) / 2 + 1)
        slope, curvature = (total(score * (each - best)).sum(0) for each in (withheld, other))
        weight = (slope / curvature.clamp_min(1e-30)).clamp(0, 1)
        weights.append(
            torch.where((weight - weight.round()).abs() < NEGLIGIBLE, weight.round(), weight)
        )
        best = torch.lerp(best, other, weights[-1])
    return weights


def _predicted_counts(half: StabilisedScan, model: InContext) -> Tensor:
    assert isinstance(half.scan, PETScan)
    *_, image = TRIAL.images(half, in_context(model, half), MIN_PASSES)
    return half.scan.mean_counts(uptake_of(image))


def _halves(scan: PETScan) -> list[PETScan]:
    """Two independent scans of half the duration. A coin decides which one gets each count."""
    counts = scan.measured.cpu()
    whole, generator = counts.floor(), torch.Generator().manual_seed(0)
    first = torch.binomial(whole, torch.full_like(whole, 0.5), generator) + (counts - whole) / 2
    shared = {"gain": scan.gain / 2, "background_counts": scan.background_counts / 2}
    return [replaced(scan, measured=c.to(scan.gain), **shared) for c in (first, counts - first)]


def _shares(weights: Sequence[Tensor]) -> list[Tensor]:
    """Each image's share in the result, if each weight moves towards one more image."""
    shares = [torch.ones_like(weights[0])]
    for weight in weights:
        shares = [*(each * (1 - weight) for each in shares), weight]
    return shares


def _selected(scan: PETScan, positions: Tensor) -> PETScan:
    tensors = {name: each for name, each in vars(scan).items() if isinstance(each, Tensor)}
    return replaced(scan, **{name: each[positions] for name, each in tensors.items()})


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
