"""``auto``: for each kind of scan, the method that does best on it, with nothing to tune."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from recon_kit.methods.denoisers import as_denoiser
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.pam_settings import relative_pet_noise
from recon_kit.methods.unrolled import check_views, unrolled
from recon_kit.networks.pretrained import WeightsFile, load_network, shipped_file, shipped_network
from recon_kit.networks.step import StepNetwork
from recon_kit.physics.scan import DataStep
from recon_kit.solvers.plug_and_play import plug_and_play
from recon_kit.solvers.poisson import scoring_step
from recon_kit.solvers.schedule import falling_level, running_mean


@dataclass(frozen=True, kw_only=True)
class AutoRule:
    """Plug-and-play's settings, from ``python -m benchmarks.tune_auto``. Levels are of 255."""

    steps: int
    averaged: int  # the last steps, at the last level
    first_level: float  # for PET, as a multiple of the last
    level: float  # the last: for coils as a multiple of the noise, for PET at the reference noise
    coupling: float  # the weight, in units of the noise's variance over the level squared
    momentum: float
    dither: float = 0.7  # the white noise that the denoiser sees, as a share of its level
    power: float = 1.0  # PET: how the level grows with the noise
    floor: float = 0.0  # coils: the last level without noise


RULES = {
    "coils": AutoRule(
        steps=14, averaged=2, first_level=50, level=0.9, coupling=0.17, momentum=0.6, floor=0.6
    ),
    "pet": AutoRule(
        steps=18,
        averaged=6,
        first_level=1.5,
        level=16,
        coupling=0.25,
        momentum=0.72,
        dither=0.85,
        power=0.744,
    ),
    "finished": AutoRule(
        steps=8, averaged=6, first_level=1, level=1, coupling=1, momentum=0, dither=0.85
    ),
}
LEAST_WEIGHT = 0.005  # keeps the coils' data step from amplifying what they barely see


def networks_of(scan: Any) -> tuple[str, ...]:
    """The shipped network that ``auto`` takes for a scan."""
    if scan.kind in ("pet", "finished"):
        return ("pet-denoiser",)
    return ("one-coil",) if scan.sampled_on == "grid" and scan.measured.ndim == 2 else ("mwcnn",)


def auto(scan: Any, *, views: int = 2, weights: WeightsFile = None) -> Plan:
    """Plug-and-play for coils and for PET, an unrolled network for one coil, and else ``pam``.

    ``weights`` replaces the shipped denoiser or unrolled network, and the latter is averaged over
    1 to 8 flipped ``views``.
    """
    check_views(views)
    device = scan.measured.device
    if scan.sampled_on and scan.operator.exact:
        return unrolled(scan, views=views, weights=weights or shipped_file("one-coil"))
    if not (scan.sampled_on or scan.kind in ("pet", "finished")):
        return unrolled(scan, weights=weights)
    name = "mwcnn" if scan.sampled_on else "pet-denoiser"
    network = shipped_network(name, device) if weights is None else load_network(Path(weights))
    if isinstance(network, StepNetwork):
        return unrolled(scan, views=views, weights=weights)

    rule = RULES["coils" if scan.sampled_on else scan.kind]
    first, last, data_step = (_for_pet if scan.kind == "pet" else _for_gaussian_noise)(scan, rule)
    falling, variance = rule.steps - rule.averaged, scan.cost_unit()
    least = LEAST_WEIGHT if scan.sampled_on else 0.0
    images = plug_and_play(
        scan.first_image(),
        data_step,
        as_denoiser(network, device, scan.white_noise(), rule.dither),
        [falling_level(first, last, k, falling) for k in range(rule.steps)],
        lambda level: rule.coupling * variance / level**2 + least,
        rule.momentum,
    )
    return Plan(unannotated(map(scan.last_step(), map(running_mean(falling), images))), rule.steps)


def _for_pet(scan: Any, rule: AutoRule) -> tuple[Tensor, Tensor, DataStep]:
    last = rule.level / 255 * relative_pet_noise(scan.noise_level()) ** rule.power
    return rule.first_level * last, last, scoring_step(scan, passes=2)


def _for_gaussian_noise(scan: Any, rule: AutoRule) -> tuple[Tensor, Tensor, DataStep]:
    noise = scan.noise_level()
    last = torch.hypot(rule.level * noise, noise.new_tensor(max(rule.floor / 255, 1e-4)))
    if not scan.sampled_on:
        return last, last, scan.data_step()
    # Faint noise allows a small weight, and then least squares takes longer.
    passes = int((0.5 / noise.min().clamp_min(1e-4).sqrt()).clamp(5, 12))

    def data_step(anchor: Tensor, weight: float | Tensor, _start: Tensor) -> Tensor:
        return scan.prox(anchor, weight, passes=passes)

    return last.clamp_min(rule.first_level / 255), last, data_step
