"""``auto``: for each kind of scan, the method that does best on it, with nothing to tune."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from recon_kit.methods.denoisers import as_denoiser
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.pam_settings import REFERENCE_NOISE, relative_pet_noise
from recon_kit.methods.unrolled import check_views, unrolled
from recon_kit.networks.pretrained import WeightsFile, load_network, shipped_file, shipped_network
from recon_kit.networks.step import StepNetwork
from recon_kit.solvers.pam import Denoiser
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
    unrest: float | None = None  # see plug_and_play


RULES = {
    "coils": AutoRule(
        steps=14, averaged=2, first_level=33, level=0.9, coupling=0.3, momentum=0.6, floor=0.6
    ),
    "pet": AutoRule(
        steps=18,
        averaged=6,
        first_level=1.5,
        level=21,
        coupling=0.25,
        momentum=0.72,
        dither=0.85,
        power=0.744,
        unrest=0.35,
    ),
    "finished": AutoRule(
        steps=8, averaged=6, first_level=0, level=1, coupling=1, momentum=0, dither=0.85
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
    denoiser = as_denoiser(network, device, scan.white_noise(), rule.dither)
    images = (_for_pet if scan.kind == "pet" else _for_gaussian_noise)(scan, denoiser, rule)
    averages = map(scan.last_step(), map(running_mean(rule.steps - rule.averaged), images))
    if scan.kind == "pet":
        return Plan(unannotated(_then_em(scan, averages)), rule.steps + 1)
    return Plan(unannotated(averages), rule.steps)


def _then_em(scan: Any, images: Iterator[Tensor]) -> Iterator[Tensor]:
    """One pass restores the total counts, and clears the haze that clipping leaves in the air."""
    for image in images:
        yield image
    yield scan.prox(image, 0.0, image, passes=1)


def _for_pet(scan: Any, denoiser: Denoiser, rule: AutoRule) -> Iterator[Tensor]:
    noise = scan.noise_level() / REFERENCE_NOISE["pet"]
    bounded = relative_pet_noise(scan.noise_level())
    last = rule.level / 255 * bounded**rule.power
    # Nearly exact counts are taken as a little noisy, or the prior would lose all its pull.
    variance = scan.cost_unit() * (bounded / noise).clamp_min(1) ** 2
    return plug_and_play(
        scan.first_image(),
        scoring_step(scan, passes=2),
        lambda image, level: denoiser(image, level).relu(),
        _levels(rule.first_level * last, last, rule),
        lambda level: rule.coupling * variance / level**2,
        rule.momentum,
        rule.unrest,
    )


def _for_gaussian_noise(scan: Any, denoiser: Denoiser, rule: AutoRule) -> Iterator[Tensor]:
    noise, variance = scan.noise_level(), scan.cost_unit()
    last = torch.hypot(rule.level * noise, noise.new_tensor(max(rule.floor / 255, 1e-4)))
    # Faint noise allows a small weight, and then least squares takes longer.
    passes = int((0.04 / noise.min().clamp_min(1e-4)).clamp(5, 24))

    def by_conjugate_gradients(anchor: Tensor, weight: float | Tensor, _start: Tensor) -> Tensor:
        return scan.prox(anchor, weight + LEAST_WEIGHT, passes=passes)

    return plug_and_play(
        scan.first_image(),
        by_conjugate_gradients if scan.sampled_on else scan.data_step(),
        denoiser,
        _levels(last.clamp_min(rule.first_level / 255), last, rule),
        lambda level: rule.coupling * variance / level**2,
        rule.momentum,
    )


def _levels(first: Tensor, last: Tensor, rule: AutoRule) -> list[Tensor]:
    return [falling_level(first, last, k, rule.steps - rule.averaged) for k in range(rule.steps)]
