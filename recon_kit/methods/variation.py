"""``tv`` and ``l1-l2``: total variation, with weights that follow the noise in the scan."""

from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from recon_kit.arrays import check_count, check_number
from recon_kit.methods.pam_settings import relative_pet_noise
from recon_kit.methods.plan import Plan, unannotated
from recon_kit.physics.mri import MRIScan
from recon_kit.physics.pet import PETScan
from recon_kit.solvers.poisson import quick_start, subset_step
from recon_kit.solvers.splitting import split_bregman, tv_admm


@dataclass(frozen=True)
class Rule:
    """How the weight follows a scan's noise. Chosen on validation data: see docs/methods.md."""

    gain: float
    threshold: float  # the weight over the splitting's penalty
    floor: float = 0.0  # MRI: the weight without noise
    rounding: float = 0.0  # l1-l2: gradients below this count as flat
    power: float = 1.0  # PET: how the weight falls as the noise grows


START_STEPS = 40
RULES = {
    ("mri", "tv"): Rule(0.4, 0.03, floor=1.5e-3),
    ("mri", "l1-l2"): Rule(0.4, 0.00887, floor=1.5e-3, rounding=0.225),
    ("pet", "tv"): Rule(6.02, 0.00394, power=0.343),
}


def tv(
    scan: MRIScan | PETScan, *, weight: float | None = None, iterations: int | None = None
) -> Plan:
    """Minimise the scan's cost plus ``weight`` times the total variation."""
    rule = RULES[scan._kind, "tv"]
    if not isinstance(scan, PETScan):
        images = split_bregman(scan, _mri_weight(scan, rule, weight), rule.threshold)
        return Plan(unannotated(images), _iterations(iterations, 100))
    strength = _given(weight, tv_weight(scan))
    subsets = scan._subsets()
    images = tv_admm(
        quick_start(scan, subsets),
        partial(subset_step, scan, subsets),
        strength,
        strength / (rule.threshold * relative_pet_noise(scan._noise()).sqrt()),
    )
    return Plan(unannotated(image.relu() for image in images), _iterations(iterations, 42))


def l1_l2(scan: MRIScan, *, weight: float | None = None, iterations: int | None = None) -> Plan:
    """The same with anisotropic TV less half of isotropic TV, which favours sharp edges."""
    rule = RULES["mri", "l1-l2"]
    images = split_bregman(
        scan, _mri_weight(scan, rule, weight), rule.threshold, 0.5, rule.rounding
    )
    return Plan(unannotated(images), _iterations(iterations, 100))


def tv_start(scan: MRIScan) -> Tensor:
    """Near enough to ``tv``'s image for another method to start from."""
    return next(islice(tv(scan).iterates, START_STEPS - 1, None))[0]


def tv_weight(scan: Any) -> Tensor:
    rule = RULES[scan._kind, "tv"]
    if isinstance(scan, PETScan):
        return rule.gain / scan.gain / relative_pet_noise(scan._noise()) ** rule.power
    return _mri_weight(scan, rule, None)


def _mri_weight(scan: MRIScan, rule: Rule, weight: float | None) -> Tensor:
    return _given(weight, ((rule.gain * scan._noise()) ** 2 + rule.floor**2).sqrt())


def _given(weight: float | None, default: Tensor) -> Tensor:
    if weight is None:
        return default
    return torch.full_like(default, check_number(weight, "weight", positive=True))


def _iterations(given: int | None, default: int) -> int:
    return default if given is None else check_count(given, "iterations")
