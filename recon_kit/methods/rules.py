"""The default settings: which network each kind of scan gets, and how settings follow its noise.

The rules' values are in ``rules.json``, which ``python -m benchmarks.tune_defaults`` writes.
A rule takes a stacked scan whose image peaks near 1. Noise levels are on the scale 0 to 255.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from recon_kit.physics.mri.noise import aliasing_size
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import DataStep, Scan
from recon_kit.solvers.pam import Weight
from recon_kit.solvers.poisson import scaled_gradient_step

MIN_COUPLING = 0.01  # keeps ξ + μ far above the proximal weights α and γ, as in the paper

RULES_FILE = files("recon_kit.methods") / "rules.json"
RULES: dict[str, dict[str, Any]] = json.loads(RULES_FILE.read_text("utf-8"))  # by "method/regime"
# If a method has no rule for a regime, it takes its rule for this one.
FALLBACKS = {"trajectory": "coils", "coils": "operator", "operator": "one coil", "image": "other"}
REFERENCE_NOISE, PET_REFERENCE_NOISE = 0.05, 0.2


@dataclass(frozen=True)
class Settings:
    """The options of ``pam`` and its relatives; docs/methods.md explains each."""

    xi: Weight
    mu: Weight
    level: Weight | str
    iterations: int
    lam: Weight | None = None
    threshold: Weight = 1.0
    first_level: Weight | None = None
    level_gain: float = 5.0
    alpha: float = 1e-4
    beta: float = 5e-5
    gamma: float = 5e-5
    momentum: float = 0.0
    dual: bool = False
    subsets: int = 1
    tolerance: float = 0.0
    frame: str = "dct"

    def in_use(self) -> dict[str, Any]:
        """The settings by name. Of ``lam`` and ``threshold``, only the one that applies."""
        return vars(self) | ({} if self.lam is None else {"threshold": None})


OPTIONS = tuple(field.name for field in fields(Settings))


def _by_method(hybrid: Settings, **network_alone: Any) -> dict[str, Settings]:
    network = replace(hybrid, mu=0.0, **network_alone)
    return {"pam": hybrid, "ddtf": replace(hybrid, xi=0.0), "mwcnn": network, "ircnn": network}


# These are the settings in the code that Wu et al. released.
AUTHORS_MRI = _by_method(
    Settings(
        xi=0.1, mu=0.01, level="immerkaer", iterations=500, lam=1e-5, alpha=1e-3, tolerance=1e-4
    )
)
AUTHORS_PET = _by_method(
    Settings(
        xi=0.4, mu=2.1, level="immerkaer", iterations=100, lam=6e-4, alpha=1e-3, tolerance=5e-4
    ),
    xi=1.0,
    level_gain=9.0,
)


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
    time_weight: float = 0.0  # the weight of differences in time, over that of those in space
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
    min_coupling: float = MIN_COUPLING
    share: float = 1.0  # the denoiser's part of ξ + μ
    threshold: float = 1.0  # the frame's threshold, in units of the level
    noise_threshold: float = 0.0  # the frame's least threshold, in units of the level for the noise
    dual: bool = False

    def settings(self, scan: Scan) -> Settings:
        first, last = self.first_and_last_level(scan)
        noise = 255 * scan.cost_unit().sqrt() * density_gain(scan, self.dense_gain)
        weight = self.coupling * (noise / last) ** self.coupling_power + self.min_coupling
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


def _authors_pet_step(scan: PETScan, subsets: int) -> DataStep:
    """The step of Wu et al., which continues from the solver's last image."""
    if subsets == 1:
        return partial(scaled_gradient_step, scan)
    return partial(scan.subset_step, subsets=subsets)


class Regime(NamedTuple):
    network: str  # the shipped network that ``auto`` runs
    unrolled: str | None = None  # the network of ``unrolled``, if there is one
    # With ``plain=True``, PAM takes the settings and the data step of Wu et al.
    authors: Mapping[str, Settings] = AUTHORS_MRI
    plain_step: Callable[..., DataStep] = lambda scan, subsets: scan.data_step()


REGIMES = {
    "one coil": Regime("one-coil", "auto-mri"),
    "coils": Regime("mwcnn", "mri"),
    "trajectory": Regime("mwcnn", "auto-mri"),
    "operator": Regime("mwcnn"),
    "pet": Regime("pet-denoiser", "auto-pet", AUTHORS_PET, _authors_pet_step),
    "image": Regime("pet-denoiser"),
    "other": Regime("mwcnn"),
}


def regime_of(scan: Scan) -> Regime:
    return REGIMES[scan.regime]


def default_settings(scan: Scan, method: str) -> Settings:
    """PAM's settings for a stacked scan whose image peaks near 1."""
    return PamRule.of(method, scan.regime).settings(scan)
