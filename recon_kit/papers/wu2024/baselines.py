"""The methods that Wu et al. compare with: ``ircnn``, ``l1-l2``, ``bm3d``, ``pano`` and EM.

``bm3d`` and ``pano`` run in PAM's loop without the frame, so they share its level, momentum and
tuning. EM has the oracle stopping of the released code, which uses the true image.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, islice, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon_kit.arrays import Array, check_count
from recon_kit.methods.augmentation import by_parts
from recon_kit.methods.baselines import given_or_default, tv_start
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.hybrid import hybrid, pam_plan, with_options
from recon_kit.methods.result import Result, as_history
from recon_kit.methods.rules import TvRule, default_settings
from recon_kit.metrics import psnr
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.pet.scan import PETScan
from recon_kit.priors.frames import haar_basis
from recon_kit.priors.patches import (
    PATCH,
    Groups,
    filter_groups,
    find_groups,
    threshold_groups,
    threshold_stage,
)
from recon_kit.solvers import poisson
from recon_kit.solvers.pam import Denoiser
from recon_kit.solvers.splitting import split_bregman

ircnn = partial(hybrid, "ircnn", denoiser="ircnn")


def l1_l2(scan: MRIScan, *, weight: float | None = None, iterations: int | None = None) -> Plan:
    """Lou et al. (2015): anisotropic TV less half of isotropic TV, which favours sharp edges."""
    rule = TvRule.of("l1-l2", scan.regime)
    strength = given_or_default(weight, rule.weight(scan))
    images = split_bregman(scan, strength, rule.threshold, isotropic_share=0.5)
    steps = check_count(rule.iterations if iterations is None else iterations, "iterations")
    return Plan(unannotated(images), steps, chosen={"weight": strength, "iterations": steps})


def bm3d_mri(scan: MRIScan, *, start: Tensor | None = None, **options: Any) -> Plan:
    """Eksioglu (2016): BM3D's thresholding stage, at a falling level."""
    denoiser = _regrouping(partial(threshold_groups, step=4), threshold_stage, every=6)
    return pam_plan(scan, with_options(default_settings(scan, "bm3d"), options), denoiser, start)


def pano(scan: MRIScan, *, start: Tensor | None = None, **options: Any) -> Plan:
    """Qu et al. (2014): ℓ1 on the 3-D Haar spectra of groups found in a guide, at first TV's."""
    denoiser = _regrouping(partial(find_groups, size=8, step=4), soft_threshold_groups, every=12)
    guide = tv_start(scan) if start is None else start
    return pam_plan(scan, with_options(default_settings(scan, "pano"), options), denoiser, guide)


def soft_threshold_groups(noisy: Tensor, groups: Groups) -> Tensor:
    """PANO's step, for an image in units of its noise level."""

    def shrink(spectrum: Tensor) -> tuple[Tensor, Tensor]:
        kept = functional.softshrink(spectrum, 1.0)
        kept[:, 0, 0] = spectrum[:, 0, 0]
        return kept, kept.new_ones(len(kept))

    return filter_groups([noisy], groups, haar_basis(PATCH), shrink)


def _regrouping(
    group: Callable[[Tensor], Groups], shrink: Callable[[Tensor, Groups], Tensor], every: int
) -> Denoiser:
    """A denoiser that keeps its groups for some calls, since finding them is the slow part."""
    calls = count()
    groups: list[Groups] = []

    def apply(images: Tensor, sigmas: Tensor) -> Tensor:
        scaled = images / sigmas
        if next(calls) % every == 0:
            groups[:] = map(group, scaled)
        return sigmas * torch.stack(list(map(shrink, scaled, groups)))

    return by_parts(apply)


def oracle_em(scan: PETScan, truth: Array) -> Result:
    """The paper's EM column, which uses the true image: it stops one step after its best PSNR."""
    started = time.perf_counter()
    modelled = PETScan(
        scan.data,
        scan.scale,
        background=scan.scale * 1e-3,  # the paper's constant c
        shape=scan.shape,
        angles=scan.geometry.angles,
        offsets=scan.geometry.offsets,
    )
    best = -np.inf
    for image in islice(poisson.em(modelled, torch.ones(scan.shape)), 200):
        score = psnr(image, truth)
        if score < best:
            break
        best = score
    last = image.numpy().clip(0, 1)
    row = {"seconds": time.perf_counter() - started, "psnr": psnr(last, truth)}
    return Result(last, as_history([row]), "em-oracle")


def truth_seeing_stop(quality: Sequence[float], when: str) -> float:
    """Oracle stopping: the PSNR where it first "falls" or "rises"; else the last.

    >>> truth_seeing_stop([20, 22, 21.5, 23], "falls"), truth_seeing_stop([20, 22, 23], "rises")
    (21.5, 22)
    """
    sign = {"falls": -1, "rises": 1}[when]
    return next((new for old, new in pairwise(quality) if sign * (new - old) > 0), quality[-1])
