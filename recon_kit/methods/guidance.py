"""PET with a context: an anatomical image as a guide, or the neighbouring slices of a volume.

A context can mislead. So half of the counts are withheld, and decide how far each slice trusts it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.arrays import Array, ArrayInput, as_array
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
    Edges,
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
ModelFor = Callable[[Tensor], InContext]  # from the positions of some slices in their batch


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
    """``run`` with a volume's neighbours and the ``guide``, each as far as the counts trust it."""
    units = scan.volume_units
    neighbours = None if units is None or len(units) == 1 else Neighbours.in_order(units)
    model = InContext(network, neighbours)
    if not isinstance(scan, PETScan) or (guide is None and neighbours is None):
        return run(scan, model)
    everywhere = torch.arange(len(scan.gain), device=scan.gain.device)
    # A body is the slices whose guide has one motion and one blur: a volume, or a separate slice.
    bodies = everywhere.split(len(everywhere) if neighbours else 1)
    trust = _Trust(scan, bodies, InContext(network))
    chosen: dict[str, Any] = {}
    notices = {}
    if guide is not None:
        guided, chosen = _weighed_guide(scan, _without_noise(guide, bodies), network, trust)
        for body in map(Tensor.tolist, bodies):
            motion, weight = chosen["guide_motion"][body[0]], chosen["guide_weight"]
            notices[body[0]] = _notices(scan.measured[body], scan.shape, motion, weight[body])
        if neighbours and (channels := guided(everywhere).guide):
            # A guide that misleads would make the neighbours' trial fail too.
            model = replace(model, guide=only_where(chosen["guide_weight"] >= 0.5, channels))
    if neighbours:
        chosen["neighbour_weight"] = trust.weigh(lambda _: model, everywhere)

    runs = []
    for share, model_for in zip(trust.shares, trust.models, strict=True):
        if share.any():
            # Without neighbours the slices are independent, so only those that need it are run.
            needs_all = neighbours and model_for is trust.models[-1]
            positions = everywhere if needs_all else everywhere[share.flatten() > 0]
            plan = run(selected(scan, positions), model_for(positions))
            runs.append((positions, share[positions], plan))
    plan = replace(plan, iterates=_blended(scan, runs), chosen={**chosen, **plan.chosen})
    return replace(plan, warning=notices.get(0)) if neighbours else replace(plan, notices=notices)


class _Trust:
    """Each slice's ``shares`` in the images of some ``models``, by two-fold cross-validation."""

    def __init__(self, scan: PETScan, bodies: Sequence[Tensor], first: InContext) -> None:
        self.bodies, self.halves = bodies, halves(scan, bodies)
        self.models: list[ModelFor] = [lambda _: first]
        self.shares = [torch.ones_like(scan.gain)]
        self.best = torch.stack([_predicted_counts(half, first) for half in self.halves])

    def weigh(self, model_for: ModelFor, positions: Tensor, limit: Tensor | float = 1) -> Tensor:
        """Move towards one more model's image, by the weight that best predicts the other half.

        Only the slices at those ``positions`` try it. The others give it no weight.
        """
        model, other = model_for(positions), self.best.clone()
        for predicted, half in zip(other, self.halves, strict=True):
            predicted[positions] = _predicted_counts(selected(half, positions), model)
        withheld = torch.stack([each.measured for each in reversed(self.halves)])
        score = (other - self.best) / ((other + self.best) / 2 + 1)
        slope, curvature = (total(score * (each - self.best)).sum(0) for each in (withheld, other))
        weight = (slope / curvature.clamp_min(1e-30)).relu().clamp_max(limit)
        weight = torch.where((weight - weight.round()).abs() < NEGLIGIBLE, weight.round(), weight)
        self.best = torch.lerp(self.best, other, weight)
        self.shares = [*(each * (1 - weight) for each in self.shares), weight]
        self.models.append(model_for)
        return weight


def _weighed_guide(
    scan: PETScan, guide: Tensor, network: nn.Module, trust: _Trust
) -> tuple[ModelFor, dict[str, Any]]:
    """The network with the registered guide, and the decisions about it."""
    seen, bodies = edges_of(scan, finest_detail(scan.shape)), trust.bodies

    @cache  # The chosen motions are usually among those that were weighed.
    def registered(*motions: Motion) -> tuple[ModelFor, Tensor]:
        placed = torch.cat([moved(guide[at], by) for at, by in zip(bodies, motions, strict=True)])
        smoothing = uptake_blur(placed, seen, is_volume=len(bodies) == 1)
        return partial(_with_guide, network, seen, placed, smoothing), smoothing

    def weigh(motions: Sequence[Motion], among: Sequence[Tensor]) -> None:
        model_for, smoothing = registered(*motions)
        # Counts cannot judge detail below their resolution. A guide whose own fine detail they do
        # not show would add false detail there, so its weight falls with the area of its blur.
        limit = (seen.width / smoothing.clamp_min(seen.width)) ** 2
        trust.weigh(model_for, torch.cat(tuple(among)), limit)

    motions = [best_motion(guide[body], seen.at(body)) for body in bodies]
    # A motion of less than a pixel may be the registration's own error, so the counts judge it too.
    doubtful = [n for n, each in enumerate(motions) if 0 < distance(each, scan.shape) <= seen.width]
    if doubtful:
        weigh([NO_MOTION] * len(bodies), [bodies[n] for n in doubtful])
    weigh(motions, bodies)
    for n in doubtful:
        unmoved_share, moved_share = (share[bodies[n]].sum() for share in trust.shares[1:])
        if unmoved_share >= moved_share:
            motions[n] = NO_MOTION
    model_for, smoothing = registered(*motions)
    return model_for, {
        "guide_motion": [by for body, by in zip(bodies, motions, strict=True) for _ in body],
        "guide_blur": smoothing,
        "guide_weight": 1 - trust.shares[0],
    }


def _with_guide(
    network: nn.Module, seen: Edges, guide: Tensor, smoothing: Tensor, at: Tensor
) -> InContext:
    return InContext(network, guide=guide_channels(guide[at], seen.at(at), smoothing[at]))


def _notices(counts: Tensor, shape: tuple[int, int], motion: Motion, weight: Tensor) -> str:
    notices, is_doubted = [], weight[total(counts) > 0] < 0.5
    if is_doubted.any():
        where = f" in {is_doubted.sum()} of {len(weight)} slices" if len(weight) > 1 else ""
        notices.append(NOT_TRUSTED.format(where))
    if not is_doubted.all() and distance(motion, shape) > finest_detail(shape):
        notices.append(WAS_MOVED.format(*motion))
    return " ".join(notices)


def _predicted_counts(half: PETScan, model: InContext) -> Tensor:
    solved = StabilisedScan(half)
    *_, image = TRIAL.images(solved, in_context(model, solved), MIN_PASSES)
    assert isinstance(solved.scan, PETScan)
    return solved.scan.mean_counts(uptake_of(image))


def halves(scan: PETScan, bodies: Sequence[Tensor | slice] = (slice(None),)) -> list[PETScan]:
    """Two independent scans of half the duration. A coin decides which one gets each count.

    Each of the ``bodies`` has its own coin, so that its result does not depend on its batch.
    """

    def first_half(counts: Tensor) -> Tensor:
        whole, generator = counts.floor(), torch.Generator().manual_seed(0)
        return torch.binomial(whole, torch.full_like(whole, 0.5), generator) + (counts - whole) / 2

    first = torch.cat([first_half(scan.measured[body].cpu()) for body in bodies]).to(scan.gain)
    shared = {"gain": scan.gain / 2, "background_counts": scan.background_counts / 2}
    return [replaced(scan, measured=each, **shared) for each in (first, scan.measured - first)]


def _blended(scan: PETScan, runs: Sequence[tuple[Tensor, Tensor, Plan]]) -> Iterator[Iterate]:
    """Each run has the positions of its slices, their shares, and its plan."""
    for iterates in zip(*(plan.iterates for _, _, plan in runs), strict=True):
        blend = scan.gain.new_zeros(len(scan.gain), *scan.shape)
        level = torch.zeros_like(scan.gain)
        for (positions, share, _), (image, notes) in zip(runs, iterates, strict=True):
            blend.index_add_(0, positions, share * image)
            level[positions] = notes["level"]
        yield blend, {"level": level}


def _without_noise(guide: Tensor, bodies: Sequence[Tensor]) -> Tensor:
    """The guide from 0 to 1, and denoised, since the fit would copy its noise to the PET image."""
    scaled, sigmas = [], []
    for body in bodies:
        images = guide[body] - guide[body].min()
        scaled.append(images / images.max().clamp_min(1e-30))
        sigmas += [_noise_of(scaled[-1][len(body) // 2].cpu().numpy()) + 1e-4] * len(body)
    denoiser = as_denoiser("mwcnn", guide.device)
    return denoiser(torch.cat(scaled), guide.new_tensor(sigmas)[:, None, None])


def _noise_of(image: Array) -> float:
    """The air of a magnitude image shows about half of its noise.

    The finest detail in the body is an upper bound, which is zero for a map of labels.
    """
    in_body = image[1:, 1:] >= image[1:, 1:].mean() / 2
    detail = np.abs(np.diff(np.diff(image, axis=0), axis=1))[in_body] / 2
    return float(min(2 * estimate_noise(image), np.median(detail) / NORMAL_MEDIAN))
