"""How each method's default settings follow the noise in a scan.

The rules' values are in ``rules.json``, which ``python -m benchmarks.tune_defaults`` writes.
A rule takes a stacked scan whose image peaks near 1. Noise levels are on the scale 0 to 255.
"""

import json
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, Self

import torch
from torch import Tensor

from recon_kit.methods.pam_settings import LEAST_COUPLING, Settings
from recon_kit.physics.mri.aliasing import aliasing_size
from recon_kit.physics.scan import Scan

RULES_FILE = files("recon_kit.methods") / "rules.json"
RULES: dict[str, dict[str, Any]] = json.loads(RULES_FILE.read_text("utf-8"))  # by "method/regime"
# If a method has no rule for a regime, it takes its rule for this one.
FALLBACKS = {"trajectory": "coils", "coils": "operator", "operator": "one coil", "image": "other"}
REFERENCE_NOISE, PET_REFERENCE_NOISE = 0.05, 0.2


def rule_name(method: str, regime: str) -> str:
    while f"{method}/{regime}" not in RULES:
        regime = FALLBACKS[regime]
    return f"{method}/{regime}"


def relative_noise(scan: Scan) -> Tensor:
    """The scan's noise over the reference noise; for PET, within the range that the rules suit."""
    if scan.regime == "pet":
        return (scan.noise_level() / PET_REFERENCE_NOISE).clamp(0.02, 200)
    return scan.noise_level() / REFERENCE_NOISE


def density_gain(scan: Scan, max_gain: float) -> Tensor | float:
    """With more than a quarter of the samples, more noise reaches the image than rules assume."""
    return 1.0 if max_gain == 1 else (4 * scan.sampling_rate()).clamp(1, max_gain)


@dataclass(frozen=True, kw_only=True)
class Rule:
    origin: str = "hand"  # or "search", if the script made the values

    @classmethod
    def of(cls, method: str, regime: str) -> Self:
        return cls(**RULES[rule_name(method, regime)])


@dataclass(frozen=True, kw_only=True)
class TvRule(Rule):
    """The settings of ``tv``, and of the other penalties that have one weight."""

    iterations: int = 100
    gain: float  # the weight over the noise; for PET, over its variance at the reference noise
    floor: float = 1.5e-3  # the weight without noise, except for PET
    power: float = 0.0  # For PET, the weight is divided by this power of the relative noise.
    unstabilised_gain: float = 0.0  # ``gain`` for the joint methods, which work on the uptake
    threshold: float = 0.03  # the weight over the penalty weight of the splitting

    def weight(self, scan: Scan) -> Tensor:
        if scan.regime == "pet":
            return self.gain * scan.cost_unit() / relative_noise(scan) ** self.power
        return ((self.gain * scan.noise_level()) ** 2 + self.floor**2).sqrt()


@dataclass(frozen=True, kw_only=True)
class DenoiserRule(Rule):
    """What plug-and-play and PAM share: a falling level, a penalty weight and momentum."""

    iterations: int
    level: float  # the last level, at the reference noise
    power: float = 1.0  # The last level is proportional to this power of the noise.
    floor: float = 0.0  # the last level without noise
    dense_gain: float = 1.0  # how much more the noise counts when samples are many
    # The first level is the highest of these three.
    first_level: float = 0.0
    first_ratio: float = 1.0  # times the last level
    aliasing: float = 0.0  # times the size of the aliasing in zero filling
    coupling: float  # the penalty weight when the noise equals the level
    momentum: float = 0.0

    def level_for_noise(self, scan: Scan) -> Tensor:
        noise = relative_noise(scan) * density_gain(scan, self.dense_gain)
        return self.level * noise**self.power

    def first_and_last_level(self, scan: Scan) -> tuple[Tensor, Tensor]:
        last = (self.level_for_noise(scan) ** 2 + self.floor**2).sqrt()
        first = (self.first_ratio * last).clamp_min(self.first_level)
        if self.aliasing:
            first = torch.maximum(first, 255 * self.aliasing * aliasing_size(scan))
        return first, last


@dataclass(frozen=True, kw_only=True)
class PamRule(DenoiserRule):
    """The settings of ``pam``, or of one of its relatives with a single prior."""

    coupling_power: float = 2.0  # ξ + μ is proportional to this power of the noise over the level.
    # This is ξ + μ without noise. It keeps the data step from amplifying what is barely measured.
    least_coupling: float = LEAST_COUPLING
    share: float = 1.0  # the denoiser's part of ξ + μ
    threshold: float = 1.0  # the frame's threshold, in units of the level
    noise_threshold: float = 0.0  # the frame's least threshold, in units of the level for the noise
    dual: bool = False

    def settings(self, scan: Scan) -> Settings:
        first, last = self.first_and_last_level(scan)
        noise = 255 * scan.cost_unit().sqrt() * density_gain(scan, self.dense_gain)
        weight = self.coupling * (noise / last) ** self.coupling_power + self.least_coupling
        threshold = self.noise_threshold * self.level_for_noise(scan) / last
        return Settings(
            xi=self.share * weight,
            mu=(1 - self.share) * weight,
            level=last,
            first_level=first,
            threshold=threshold.clamp_min(self.threshold),
            momentum=self.momentum,
            dual=self.dual,
            iterations=self.iterations,
            subsets=scan.subsets,
        )


# The papers' methods build on these two rules.
TV_LEAST_SQUARES = TvRule.of("tv", "one coil")
PAM_OPERATOR = {"ddtf": PamRule.of("ddtf", "operator")}
