"""``tv``: total variation, with a weight that follows the noise in the scan."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from recon_kit.arrays import check_count, check_number
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.pam_settings import relative_pet_noise
from recon_kit.physics.scan import Scan
from recon_kit.solvers.splitting import split_bregman, tv_admm


@dataclass(frozen=True, kw_only=True)
class TvRule:
    """How the weight follows a scan's noise. Tuned by ``python -m benchmarks.tune``."""

    gain: float
    threshold: float  # the weight over the splitting's penalty
    floor: float = 0.0  # the weight without noise, except for PET
    power: float = 1.0  # PET: how the weight falls as the noise grows


START_STEPS = 40
RULES = {
    ("mri", "tv"): TvRule(gain=0.4, threshold=0.03, floor=1.5e-3),
    ("mri", "l1-l2"): TvRule(gain=0.566, threshold=0.021, floor=1.5e-3),
    ("pet", "tv"): TvRule(gain=6.02, threshold=0.00394, power=0.343),
    ("rician", "tv"): TvRule(gain=0.6, threshold=0.06, floor=1.5e-3),
}


def tv(scan: Any, *, weight: float | None = None, iterations: int | None = None) -> Plan:
    """Minimise cost(u) + ``weight``·TV(u), for an image that peaks at 1."""
    rule, strength = _rule(scan), tv_weight(scan, weight)
    default = 100 if scan.kind == "mri" else 42
    steps = check_count(default if iterations is None else iterations, "iterations")
    if scan.kind == "mri":
        return Plan(unannotated(split_bregman(scan, strength, rule.threshold)), steps)
    pace = relative_pet_noise(scan.noise_level()).sqrt() if scan.kind == "pet" else 1
    penalty = strength / (rule.threshold * pace)
    images = tv_admm(scan.first_image(), scan.data_step(), strength, penalty)
    return Plan(unannotated(map(scan.last_step(), images)), steps)


def tv_start(scan: Scan) -> Tensor:
    """Near enough to ``tv``'s image for another method to start from."""
    return replace(tv(scan), iterations=START_STEPS).last_image()


def tv_weight(scan: Scan, given: float | None = None, method: str = "tv") -> Tensor:
    """The weight for each scan of a batch: as ``given``, or from its noise."""
    rule, noise = _rule(scan, method), scan.noise_level()
    if given is not None:
        return torch.full_like(noise, check_number(given, "weight", positive=True))
    if scan.kind == "pet":
        return rule.gain * scan.cost_unit() / relative_pet_noise(noise) ** rule.power
    return ((rule.gain * noise) ** 2 + rule.floor**2).sqrt()


def _rule(scan: Scan, method: str = "tv") -> TvRule:
    return RULES.get((scan.kind, method), RULES["rician", "tv"])
