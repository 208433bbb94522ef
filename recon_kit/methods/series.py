"""The frames of one slice as one unknown.

Frames need not be related. So some data is withheld, and shows which frames gain from the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Denoiser
from recon_kit.methods.baselines import given_or_default
from recon_kit.methods.denoisers import Model, as_denoiser, as_solver_denoiser
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.guidance import halves
from recon_kit.methods.plug_and_play import PlugAndPlayRule
from recon_kit.methods.registry import METHODS
from recon_kit.methods.rules import TvRule, relative_noise
from recon_kit.methods.torch_denoiser import name_of
from recon_kit.physics.batch import replaced, total
from recon_kit.physics.fourier import blur
from recon_kit.physics.mri.scans import KSpaceScan
from recon_kit.physics.mri.series import calibrated_together, without_some_samples
from recon_kit.physics.operator import conjugate_gradients
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan, selected
from recon_kit.physics.stabilised import stabilised
from recon_kit.priors.temporal import in_three_views, on_components, tv_in_time
from recon_kit.solvers.plug_and_play import plug_and_play

SERIES_METHODS = ("auto", "tv")
TRIAL_SHARE = 2 / 3  # of the iterations, for the run that is checked and then continued
STILL_PASSES = 6  # of conjugate gradients
CHECKED_AT_ONCE = 3  # frames
CLEAR_EVIDENCE = 2  # standard errors. A frame with less follows those that are checked with it,
OUTLIER = 1.5  # unless its error is so many times the median. Then it is taken alone.


def check_series(scans: Sequence[Scan], method: str, options: dict[str, Any]) -> None:
    if method not in SERIES_METHODS:
        raise ValueError(f"series=True needs the method 'auto' or 'tv', and not {method!r}.")
    for name in ("guide", "views"):
        if options.get(name) is not None:
            raise TypeError(f"A series takes no {name}. Leave it out, or leave out series=True.")
    for number, scan in enumerate(scans, 1):
        if not isinstance(scan, KSpaceScan | PETScan):
            raise ValueError(f"series=True is for k-space and sinograms, and not for {scan!r}.")
        first = _layout(scans[0])
        for name, value in _layout(scan).items():
            if value != first[name]:
                raise ValueError(
                    f"The frames of a series must be alike, but frame {number}, {scan!r}, differs"
                    f" from the first, {scans[0]!r}, in its {name}."
                )


def series_options(scans: Sequence[Scan], options: dict[str, Any]) -> dict[str, Any]:
    """With ``augment``, frames that go alone need a denoiser too, and not an unrolled network."""
    given = {name for name, value in options.items() if value is not None}
    if not scans or "augment" not in given or given & {"denoiser", "weights"}:
        return options
    return options | {"denoiser": _shipped_denoiser(scans[0])}


def _shipped_denoiser(scan: Scan) -> str:
    return "pet-denoiser" if isinstance(scan, PETScan) else "mwcnn"


def _layout(scan: Any) -> dict[str, Any]:
    """What all frames must have in common, by name."""
    shared = {"kind": type(scan), "image size": scan.shape, "data shape": scan.measured.shape}
    if isinstance(scan, PETScan):
        return shared | {"geometry": scan.geometry, "psf": scan.psf}
    return shared | {
        "real": scan.real,
        "crop": scan.crop,
        "sensitivities' shape": np.shape(scan.given_maps),
        "use of a noise scan": scan.noise_scan is None,
    }


def calibrated_frames(scans: Sequence[Any]) -> Sequence[Scan]:
    """The frames in a form that can be stacked."""
    if isinstance(scans[0], KSpaceScan):
        return calibrated_together(scans)
    shift, ones = max(scan.shift for scan in scans), torch.ones_like(scans[0].measured)
    caveat = next((scan.caveat for scan in scans if scan.caveat), None)
    has_factors = any(scan.factors is not None for scan in scans)
    return [
        replaced(
            scan,
            shift=shift,
            caveat=caveat,
            measured=scan.measured + (shift - scan.shift),
            background_counts=scan.background_counts + (shift - scan.shift) * ones,
            factors=ones if has_factors and scan.factors is None else scan.factors,
        )
        for scan in scans
    ]


def series_plan(method: str, start: Tensor | None, scan: Scan, **options: Any) -> Plan:
    """Continue from the trial's images. Without that ``start``, this is the trial."""
    return (_tv if method == "tv" else _auto)(scan, start, **options)


def checked_series(method: str, scan: Scan, options: dict[str, Any]) -> tuple[list[int], Tensor]:
    """The frames that gain from the others, and first images for the whole stacked ``scan``.

    A trial on part of the data must predict the rest better than the method for single frames does.
    The worst frames are checked first, until some have passed together.
    """
    seen, errors = _split(scan)
    trial = series_plan(method, None, seen, **options).last_image()
    together, related = errors(trial), list(range(len(trial)))
    sizes = together.sum(1)
    for frames in sizes.argsort(descending=True).split(CHECKED_AT_ONCE):
        alone = METHODS[method].plan(selected(seen, frames), **options).last_image()
        gains = (errors(trial.index_copy(0, frames, alone)) - together)[frames]
        evidence = gains.sum(1) / gains.square().sum(1).sqrt().clamp_min(1e-30)
        has_failed = torch.where(evidence.abs() > CLEAR_EVIDENCE, evidence, evidence.median()) < 0
        has_failed |= (sizes[frames] > OUTLIER * sizes.median()) & (evidence < CLEAR_EVIDENCE)
        if not has_failed.any():
            break
        related = [at for at in related if at not in frames[has_failed]]
        if len(related) <= len(trial) / 2:  # The shared calibration is then in doubt too.
            return [], trial
    return related, trial


def _split(scan: Scan) -> tuple[Scan, Callable[[Tensor], Tensor]]:
    """The scan without some data, and a function for the errors on the rest, (frames, values)."""
    if isinstance(scan, PETScan):
        seen, unseen = halves(scan)
        variance = total(unseen.measured).clamp_min(1)

        def errors(image: Tensor) -> Tensor:
            # Projection hides errors in fine detail. Differences along the bins bring them back.
            residual = (unseen.mean_counts(image) - unseen.measured).diff(dim=-2)
            independent = blur(residual, 1)[:, ::2, ::2]
            return (independent.square() / variance).flatten(1)

        return seen, errors
    rest, is_withheld = without_some_samples(scan)
    return rest, lambda u: (scan.forward(u).sub_(scan.measured).abs() * is_withheld).flatten(1) ** 2


def _still_image(scan: Scan) -> Tensor | None:
    """For MRI, the one image that fits all frames best. Each frame alone would be aliased."""
    if scan.regime == "pet":
        return None
    targets = scan.adjoint(scan.measured)

    def normal(image: Tensor) -> Tensor:
        return scan.operator.normal(image.expand_as(targets)).mean(0) + 1e-3 * image

    return conjugate_gradients(normal, targets.mean(0), STILL_PASSES).expand_as(targets)


def _auto(
    scan: Scan,
    start: Tensor | None,
    denoiser: Model | None = None,
    weights: Model | None = None,
    augment: bool | None = None,
    **_unused: None,
) -> Plan:
    """Plug-and-play. The trial is shorter, and starts at a higher level."""
    if denoiser is not None and weights is not None:
        raise ValueError("Give either denoiser or weights: each replaces the shipped network.")
    is_pet = scan.regime == "pet"
    model = denoiser if denoiser is not None else weights or _shipped_denoiser(scan)
    rule = PlugAndPlayRule.of("series", scan.regime)
    if start is None:
        iterations, averaged = (round(TRIAL_SHARE * n) for n in (rule.iterations, rule.averaged))
        rule = replace(
            rule, iterations=iterations, averaged=averaged, first_level=2 * rule.first_level
        )

    def prior(solved: Scan) -> Denoiser:
        """Tissues in MRI move, and those in PET keep their place and change their uptake."""
        if is_pet:
            return on_components(as_solver_denoiser(model, solved, rule.dither, augment=augment))
        return in_three_views(
            as_denoiser(model, scan.measured.device), rule.low_rank, augment is not False
        )

    plan = rule.plan_with(scan, prior, _still_image(scan) if start is None else start)
    return replace(plan, chosen={**plan.chosen, "network": name_of(model)})


def _tv(
    scan: Scan, start: Tensor | None, weight: float | None = None, iterations: int | None = None
) -> Plan:
    """ADMM for total variation in space and time."""
    solved, first = stabilised(scan, _still_image(scan) if start is None else start)
    rule = TvRule.of("series-tv", scan.regime)
    strength = given_or_default(weight, rule.weight(solved))
    steps = round(TRIAL_SHARE * rule.iterations) if start is None else iterations or rule.iterations
    threshold = rule.threshold * (relative_noise(solved).sqrt() if scan.regime == "pet" else 1)
    images = plug_and_play(
        solved.first_image() if first is None else first,
        solved.data_step(),
        tv_in_time(rule.time_weight),
        repeat(threshold * torch.ones_like(strength)),
        lambda level: strength / level,
        momentum=0,
        dual=1,
    )
    images = map(solved.last_step(), images) if scan.regime == "pet" else images
    return Plan(unannotated(images), steps, chosen={"weight": strength, "iterations": steps})
