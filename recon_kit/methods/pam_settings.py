"""PAM's settings: the authors' own, or ours, which follow the noise in the scan."""

from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from recon_kit.arrays import check_count, check_number
from recon_kit.physics.scan import Scan
from recon_kit.priors.noise import ESTIMATORS
from recon_kit.solvers.pam import Weight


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
    alpha: float = 1e-3
    beta: float = 5e-5
    gamma: float = 5e-5
    momentum: float = 0.0
    subsets: int = 1
    tolerance: float = 0.0
    frame: str = "dct"


@dataclass(frozen=True, kw_only=True)
class PamRule:
    """How our settings follow a scan's noise. Tuned by ``python -m benchmarks.tune``."""

    level: float  # the last level, at the reference noise
    first_level: float  # for PET, as a multiple of the last
    coupling: float  # ξ + μ, in units of the noise variance over the last level squared
    share: float = 1.0  # the denoiser's part of that
    threshold: float = 1.0  # the frame's, in units of the level
    momentum: float
    floor: float = 0.0  # MRI: the last level without noise
    sparse_gain: float = 1.0  # MRI: how far the first level may rise as the samples get few
    dense_gain: float = 1.0  # MRI: how much more the noise counts as they get many
    noise_threshold: float = 0.0  # MRI: the frame's least threshold, in units of the noise's level
    linear_coupling: float = 0.15  # the coupling with coils, a trajectory or a user's operator
    power: float = 1.0  # PET: how the level grows with the noise


# fmt: off
RULES = {
    ("mri", "pam"): PamRule(
        level=11.4, first_level=50, coupling=0.0194, momentum=0.58, share=0.7, threshold=0.52,
        floor=3, sparse_gain=2.4, dense_gain=1.3, noise_threshold=1.51,
    ),
    ("mri", "mwcnn"): PamRule(
        level=8.14, first_level=50, coupling=0.0139, momentum=0.45,
        floor=3, sparse_gain=2.4, dense_gain=1.49,
    ),
    ("mri", "ddtf"): PamRule(
        level=11.4, first_level=70, coupling=0.124, momentum=0.47, share=0.0, threshold=2.0,
        floor=4.5, dense_gain=1.3, linear_coupling=0.25,
    ),
    ("mri", "ircnn"): PamRule(
        level=11.4, first_level=50, coupling=0.0139, momentum=0.56,
        floor=2, dense_gain=1.13,
    ),
    ("mri", "bm3d"): PamRule(
        level=7.6, first_level=112, coupling=0.05, momentum=0.31,
        floor=3, sparse_gain=2.4, dense_gain=1.49,
    ),
    ("mri", "pano"): PamRule(
        level=1.8, first_level=16, coupling=0.05, momentum=0.9,
        floor=0.15, dense_gain=1.97,
    ),
    ("pet", "pam"): PamRule(
        level=27.4, first_level=1.07, coupling=0.27, momentum=0.75, share=0.85, threshold=2.3,
        power=0.744,
    ),
    ("pet", "mwcnn"): PamRule(
        level=27.4, first_level=1.07, coupling=0.25, momentum=0.75,
        power=0.744,
    ),
    ("pet", "ddtf"): PamRule(
        level=11.2, first_level=1.33, coupling=0.462, momentum=0.85, share=0.0, threshold=2.0,
        power=0.8,
    ),
    ("pet", "ircnn"): PamRule(
        level=18.3, first_level=1.07, coupling=0.375, momentum=0.75,
        power=0.744,
    ),
    ("rician", "pam"): PamRule(
        level=9, first_level=30, coupling=0.222, momentum=0.5, share=0.84, threshold=2.0,
        floor=1,
    ),
    ("rician", "mwcnn"): PamRule(
        level=9, first_level=30, coupling=0.171, momentum=0.5,
        floor=1,
    ),
    ("rician", "ddtf"): PamRule(
        level=9, first_level=30, coupling=0.376, momentum=0.5, share=0.0, threshold=2.0,
        floor=1,
    ),
}
# fmt: on
REFERENCE_NOISE = {"mri": 0.05, "pet": 0.2}


def tuned_settings(scan: Scan, method: str) -> Settings:
    """Apply the method's rule to a stacked scan whose image peaks near 1."""
    rule = RULES[scan.kind, method] if scan.kind in REFERENCE_NOISE else _other_rule(method)
    noise = scan.noise_level()
    threshold: Weight = rule.threshold
    if scan.kind == "pet":
        level = rule.level * relative_pet_noise(noise) ** rule.power
        first_level, variance = rule.first_level * level, scan.cost_unit()
        iterations, subsets = 42, scan.subsets
    else:
        rate = scan.sampling_rate()
        effective_noise = noise * density_gain(rate, rule.dense_gain)
        noisy = rule.level * effective_noise / REFERENCE_NOISE["mri"]
        level = (noisy**2 + rule.floor**2).sqrt()
        if rule.noise_threshold:
            threshold = (rule.noise_threshold * noisy / level).clamp_min(rule.threshold)
        # Beyond 6× the streaks outgrow the first level, and would be kept as structure.
        first = rule.first_level * (1 / (6 * rate)).clamp(1, rule.sparse_gain)
        first_level, variance = level.clamp_min(first), effective_noise**2
        iterations, subsets = 48 if scan.kind == "mri" else 24, 1
    if scan.kind == "mri" and not scan.operator.exact:
        # Stronger, or the data step would amplify what the operator barely sees
        coupling = rule.linear_coupling * noise**2 / (level / 255) ** 2 + 0.08
    else:  # far above α and γ, so that they stay the light brakes that the paper means them to be
        coupling = rule.coupling * variance / (level / 255) ** 2 + 0.01
    return Settings(
        xi=rule.share * coupling,
        mu=(1 - rule.share) * coupling,
        level=level,
        first_level=first_level,
        threshold=threshold,
        alpha=1e-4,
        momentum=rule.momentum,
        iterations=iterations,
        subsets=subsets,
    )


def _other_rule(method: str) -> PamRule:
    """The Rician rules serve any likelihood whose cost is near ½‖u − f‖² for faint noise."""
    return RULES.get(("rician", method), RULES["rician", "mwcnn"])


def density_gain(rate: Tensor, most: float) -> Tensor:
    """Below 4× more noise reaches the image than the rules were made for, and would stay there."""
    return (4 * rate).clamp(1, most)


def authors_settings(scan: Scan, priors: str) -> Settings:
    """The settings in the code that Wu et al. released."""
    if scan.kind == "pet":
        settings = Settings(0.4, 2.1, "immerkaer", 100, lam=6e-4, tolerance=5e-4)
        if priors in ("mwcnn", "ircnn"):
            settings = replace(settings, xi=1.0, level_gain=9.0)
    else:
        settings = Settings(0.1, 0.01, "immerkaer", 500, lam=1e-5, tolerance=1e-4)
    switched_off: dict[str, Any] = {"pam": {}, "ddtf": {"xi": 0.0}}.get(priors, {"mu": 0.0})
    return replace(settings, **switched_off)


def with_options(settings: Settings, options: dict[str, Any]) -> Settings:
    """``settings`` with a user's options in their place, once those have been checked."""
    given = {name: _checked(name, value) for name, value in options.items() if value is not None}
    if "threshold" in given:
        if "lam" in given:
            raise ValueError("Give either lam or threshold: each sets the other.")
        given["lam"] = None
    settings = replace(settings, **given)
    if not (is_on(settings.xi) or is_on(settings.mu)):
        raise ValueError("xi and mu are both 0, which leaves no prior. Raise one of them.")
    return settings


def is_on(weight: Weight) -> bool:
    return bool(torch.any(weight > 0) if isinstance(weight, Tensor) else weight > 0)


OPTIONS = tuple(field.name for field in fields(Settings))


def _checked(name: str, value: Any) -> Any:
    if name in ("iterations", "subsets"):
        return check_count(value, name)
    if name == "frame" or (name == "level" and isinstance(value, str)):
        choices = ["dct", "haar"] if name == "frame" else list(ESTIMATORS)
        if value not in choices:
            raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
        return value
    number = check_number(value, name, positive="level" in name)
    if name == "momentum" and number >= 1:
        raise ValueError(f"momentum must be below 1, not {value!r}.")
    return number


def relative_pet_noise(noise: Tensor) -> Tensor:
    return (noise / REFERENCE_NOISE["pet"]).clamp(0.02, 200)
