"""The frames of one slice as one unknown.

Frames need not be related. So some data is withheld, and shows which frames gain from the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import check_count
from recon_kit.methods.baselines import given_or_default
from recon_kit.methods.denoisers import Model, as_denoiser, as_solver_denoiser
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.guidance import halves
from recon_kit.methods.plug_and_play import PlugAndPlayRule
from recon_kit.methods.rules import TvRule, relative_noise
from recon_kit.methods.torch_denoiser import name_of
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.mri.scans import KSpaceScan
from recon_kit.physics.mri.series import without_some_lines
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan
from recon_kit.physics.stabilised import stabilised
from recon_kit.priors.temporal import in_three_views, on_components, tv_in_time
from recon_kit.solvers.pam import Denoiser
from recon_kit.solvers.plug_and_play import plug_and_play

SERIES_METHODS = ("auto", "tv")
TRIAL_ITERATIONS, TV_TRIAL_ITERATIONS = 3, 10
CLEAR_EVIDENCE = 3  # standard errors. A frame with less evidence follows the series as a whole.


def check_series(scans: Sequence[Scan], method: str, options: dict[str, Any]) -> None:
    if method not in SERIES_METHODS:
        raise ValueError(f"series=True needs the method 'auto' or 'tv', and not {method!r}.")
    for name in ("guide", "views"):
        if options.get(name) is not None:
            raise TypeError(f"A series takes no {name}. Leave it out, or leave out series=True.")
    for number, scan in enumerate(scans, 1):
        if not isinstance(scan, KSpaceScan | PETScan):
            raise ValueError(f"series=True is for k-space and sinograms, and not for {scan!r}.")
        if _layout(scan) != _layout(scans[0]):
            raise ValueError(
                f"The frames of a series must have one size, geometry and model, but frame {number}"
                f" is {scan!r}, and differs from the first, {scans[0]!r}."
            )


def _layout(scan: Any) -> Any:
    if isinstance(scan, PETScan):
        return scan.batch_key()
    return (
        type(scan),
        scan.shape,
        scan.measured.shape,
        scan.real,
        scan.crop,
        np.shape(scan.given_maps),
    )


def series_plan(method: str, scan: Scan, **options: Any) -> Plan:
    """The plan of ``auto`` or ``tv``, for a stacked ``scan`` that holds all frames."""
    if method == "tv":
        return _tv(scan, True, **options)
    rule, model = _rule_and_model(scan, options)
    plan = rule.plan_with(scan, partial(_prior, rule, model, options.get("augment"), True))
    return replace(plan, chosen={**plan.chosen, "network": name_of(model)})


def related_frames(method: str, scan: Scan, options: dict[str, Any]) -> list[int]:
    """The frames whose withheld data is predicted better with the other frames than without."""
    seen, errors = _split(scan)
    alone, together = (errors(_trial(method, seen, options, each)) for each in (False, True))
    gains = (alone - together).flatten(1)
    evidence = gains.sum(1) / gains.square().sum(1).sqrt().clamp_min(1e-30)
    evidence = torch.where(evidence.abs() > CLEAR_EVIDENCE, evidence, evidence.median())
    return (evidence > 0).nonzero().flatten().tolist()


def _trial(method: str, scan: Scan, options: dict[str, Any], together: bool) -> Tensor:
    """The images of a short run."""
    if method == "tv":
        return _tv(scan, together, options.get("weight"), TV_TRIAL_ITERATIONS).last_image()
    rule, model = _rule_and_model(scan, options)
    prior = partial(_prior, rule, model, options.get("augment"), together)
    return (
        replace(rule, iterations=TRIAL_ITERATIONS, averaged=1).plan_with(scan, prior).last_image()
    )


def _split(scan: Scan) -> tuple[Scan, Callable[[Tensor], Tensor]]:
    """The scan without some data, and a function for an image's error on each withheld value."""
    if isinstance(scan, PETScan):
        seen, unseen = halves(scan)

        def negative_log_likelihood(image: Tensor) -> Tensor:
            mean = unseen.mean_counts(image) + 0.1  # One count on an empty ray must not decide.
            return mean - unseen.measured * mean.log()

        return seen, negative_log_likelihood
    assert isinstance(scan, GaussianScan)
    rest, is_withheld = without_some_lines(scan)
    return rest, lambda image: ((scan.forward(image) - scan.measured) * is_withheld).abs().square()


def _rule_and_model(scan: Scan, options: dict[str, Any]) -> tuple[PlugAndPlayRule, Model]:
    given = [options[name] for name in ("denoiser", "weights") if options.get(name) is not None]
    if len(given) > 1:
        raise ValueError("Give either denoiser or weights: each replaces the shipped network.")
    method, shipped = ("auto", "pet-denoiser") if scan.regime == "pet" else ("series", "mwcnn")
    return PlugAndPlayRule.of(method, scan.regime), given[0] if given else shipped


def _prior(
    rule: PlugAndPlayRule, model: Model, augment: bool | None, together: bool, scan: Scan
) -> Denoiser:
    """Tissues in MRI move, and those in PET keep their place and change their uptake."""
    if scan.regime != "pet" and together:
        denoiser = as_denoiser(model, scan.measured.device)
        return in_three_views(denoiser, rule.low_rank, flips=augment is not False)
    denoiser = as_solver_denoiser(model, scan, rule.dither, augment=augment)
    return on_components(denoiser) if together else denoiser


def _tv(
    scan: Scan, together: bool, weight: float | None = None, iterations: int | None = None
) -> Plan:
    """ADMM for total variation in space, and if the frames are taken ``together``, in time."""
    solved, _ = stabilised(scan)
    rule = TvRule.of("series-tv", scan.regime)
    strength = given_or_default(weight, rule.weight(solved))
    steps = check_count(rule.iterations if iterations is None else iterations, "iterations")
    threshold = rule.threshold * (relative_noise(solved).sqrt() if scan.regime == "pet" else 1)
    images = plug_and_play(
        solved.first_image(),
        solved.data_step(),
        tv_in_time(rule.time_weight if together else 0),
        repeat(threshold * torch.ones_like(strength)),
        lambda level: strength / level,
        momentum=0,
        dual=1,
    )
    images = map(solved.last_step(), images) if scan.regime == "pet" else images
    return Plan(unannotated(images), steps, chosen={"weight": strength, "iterations": steps})
