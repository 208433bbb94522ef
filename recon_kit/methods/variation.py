"""``tv``: total variation, with a weight that follows the noise in the scan."""

from dataclasses import replace

import torch
from torch import Tensor

from recon_kit.arrays import check_count, check_number
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.rules.gaussian import TvRule, relative_noise
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.scan import Scan
from recon_kit.physics.stabilised import stabilised
from recon_kit.solvers.splitting import split_bregman, tv_admm

START_STEPS = 40


def tv(scan: Scan, *, weight: float | None = None, iterations: int | None = None) -> Plan:
    """Minimise cost(u) + ``weight``·TV(u), for an image that peaks at 1.

    For PET, TV is taken of the variance-stabilised image, so its strength follows the uptake.
    """
    scan, _ = stabilised(scan)
    rule = TvRule.of("tv", scan.regime)
    strength = given_or_default(weight, rule.weight(scan))
    steps = check_count(rule.iterations if iterations is None else iterations, "iterations")
    if isinstance(scan, GaussianScan):
        images = split_bregman(scan, strength, rule.threshold)
    else:
        threshold = rule.threshold * (relative_noise(scan).sqrt() if scan.regime == "pet" else 1)
        images = tv_admm(scan.first_image(), scan.data_step(), strength, strength / threshold)
        images = map(scan.last_step(), images)
    return Plan(unannotated(images), steps, chosen={"weight": strength, "iterations": steps})


def tv_start(scan: Scan) -> Tensor:
    """An image that is near enough to the result of ``tv`` for another method to start from."""
    return replace(tv(scan), iterations=START_STEPS).last_image()


def tv_weight(scan: Scan) -> Tensor:
    """The default weight for each scan of a batch, where TV is taken of the image itself."""
    rule = TvRule.of("tv", scan.regime)
    return replace(rule, gain=rule.unstabilised_gain or rule.gain).weight(scan)


def given_or_default(weight: float | None, default: Tensor) -> Tensor:
    """The weight for each scan of a batch."""
    if weight is None:
        return default
    return torch.full_like(default, check_number(weight, "weight", positive=True))
