"""The rules for Gaussian noise. They also serve any likelihood that is near it for faint noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from recon_kit.methods.denoisers import Model, as_solver_denoiser
from recon_kit.methods.driver import Plan
from recon_kit.methods.pam_settings import LEAST_COUPLING, Settings, shared_between_priors
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.scan import DataStep, Scan
from recon_kit.physics.stabilised import stabilised
from recon_kit.solvers.plug_and_play import plug_and_play
from recon_kit.solvers.schedule import averaged_at_the_end, falling_levels
from recon_kit.solvers.splitting import split_bregman, tv_admm

REFERENCE_NOISE = 0.05
LEAST_WEIGHT = 0.005  # keeps the coils' data step from amplifying what they barely measure


@dataclass(frozen=True, kw_only=True)
class PlugAndPlayRule:
    """The settings of ``auto``, where it runs plug-and-play."""

    iterations: int
    averaged: int  # how many of the last iterations run at the last level, and are averaged
    first_level: float
    level: float  # the last level, as a multiple of the noise
    floor: float = 0.0  # the last level without noise
    coupling: float  # the penalty weight, in units of the noise variance over the level squared
    momentum: float
    dither: float = 0.7  # the white noise that the denoiser sees, as a share of its level

    def plan(self, scan: Scan, model: Model) -> Plan:
        scan, _ = stabilised(scan)
        noise, variance = scan.noise_level(), scan.cost_unit()
        last = torch.hypot(self.level * noise, noise.new_tensor(max(self.floor / 255, 1e-4)))
        first = last.clamp_min(self.first_level / 255)
        levels = falling_levels(first, last, self.iterations, self.averaged)
        images = plug_and_play(
            scan.first_image(),
            _least_squares_step(scan) if isinstance(scan, GaussianScan) else scan.data_step(),
            as_solver_denoiser(model, scan, self.dither),
            levels,
            lambda level: self.coupling * variance / level**2,
            self.momentum,
        )
        means = averaged_at_the_end(images, self.iterations - self.averaged)
        notes = ({"level": 255 * level} for level in levels)
        return Plan(zip(map(scan.last_step(), means), notes, strict=True), self.iterations)


def _least_squares_step(scan: GaussianScan) -> DataStep:
    # Faint noise allows a small penalty weight, and then conjugate gradients need more passes.
    passes = (0.04 / scan.noise_level().clamp_min(1e-4)).clamp(5, 24).int()
    operator, target = scan.operator, scan.adjoint(scan.measured)

    def step(anchor: Tensor, weight: float | Tensor, _start: Tensor) -> Tensor:
        gradient = target - operator.normal(anchor)
        return anchor + operator.solve(gradient, weight + LEAST_WEIGHT, passes)

    return step


@dataclass(frozen=True, kw_only=True)
class PamRule:
    """The settings of ``pam``, or of one of its relatives with a single prior."""

    iterations: int = 48
    first_level: float
    level: float  # the last level, at the reference noise
    floor: float  # the last level without noise
    coupling: float  # ξ + μ, in units of the noise variance over the last level squared
    share: float = 1.0  # the denoiser's part of ξ + μ
    threshold: float = 1.0  # the frame's threshold, in units of the level
    momentum: float
    sparse_gain: float = 1.0  # how far the first level may rise when samples are few
    dense_gain: float = 1.0  # how much more the noise counts when samples are many
    noise_threshold: float = 0.0  # the frame's least threshold, in units of the noise's level
    linear_coupling: float = 0.15  # the coupling with coils, a trajectory or a user's operator
    linear: bool = False

    def settings(self, scan: Scan) -> Settings:
        noise, rate = scan.noise_level(), scan.sampling_rate()
        effective_noise = noise * density_gain(rate, self.dense_gain)
        noisy = self.level * effective_noise / REFERENCE_NOISE
        level = (noisy**2 + self.floor**2).sqrt()
        first = self.first_level * (1 / (6 * rate)).clamp(1, self.sparse_gain)
        if self.linear:
            weight = self.linear_coupling * noise**2 / (level / 255) ** 2 + 0.08
        else:
            weight = self.coupling * effective_noise**2 / (level / 255) ** 2 + LEAST_COUPLING
        return Settings(
            **shared_between_priors(weight, self.share),
            level=level,
            first_level=level.clamp_min(first),
            threshold=(self.noise_threshold * noisy / level).clamp_min(self.threshold),
            momentum=self.momentum,
            iterations=self.iterations,
        )


def density_gain(rate: Tensor, most: float) -> Tensor:
    """With more than a quarter of the samples, more noise reaches the image than rules assume."""
    return (4 * rate).clamp(1, most)


@dataclass(frozen=True, kw_only=True)
class TvRule:
    """The settings of ``tv``."""

    iterations: int
    gain: float  # the weight, as a multiple of the noise
    floor: float = 1.5e-3  # the weight without noise
    threshold: float  # the weight over the penalty weight of the splitting

    def weight(self, scan: Scan) -> Tensor:
        return ((self.gain * scan.noise_level()) ** 2 + self.floor**2).sqrt()

    def images(self, scan: Scan, weight: Tensor) -> Iterator[Tensor]:
        if isinstance(scan, GaussianScan):
            return split_bregman(scan, weight, self.threshold)
        images = tv_admm(scan.first_image(), scan.data_step(), weight, weight / self.threshold)
        return map(scan.last_step(), images)


AUTO_COILS = PlugAndPlayRule(
    iterations=14, averaged=2, first_level=33, level=0.9, floor=0.6, coupling=0.3, momentum=0.6
)
AUTO_IMAGE = PlugAndPlayRule(
    iterations=8, averaged=6, first_level=0, level=1, coupling=1, momentum=0, dither=0.85
)

TV_LEAST_SQUARES = TvRule(iterations=100, gain=0.4, threshold=0.03)
TV_OTHER = TvRule(iterations=42, gain=0.6, threshold=0.06)

# fmt: off
PAM_ONE_COIL = {
    "pam": PamRule(
        level=11.4, first_level=50, coupling=0.0194, momentum=0.58, share=0.7, threshold=0.52,
        floor=3, sparse_gain=2.4, dense_gain=1.3, noise_threshold=1.51,
    ),
    "mwcnn": PamRule(
        level=8.14, first_level=50, coupling=0.0139, momentum=0.45,
        floor=3, sparse_gain=2.4, dense_gain=1.49,
    ),
    "ddtf": PamRule(
        level=11.4, first_level=70, coupling=0.124, momentum=0.47, share=0.0, threshold=2.0,
        floor=4.5, dense_gain=1.3, linear_coupling=0.25,
    ),
    "ircnn": PamRule(
        level=11.4, first_level=50, coupling=0.0139, momentum=0.56, floor=2, dense_gain=1.13,
    ),
    "bm3d": PamRule(
        level=7.6, first_level=112, coupling=0.05, momentum=0.31,
        floor=3, sparse_gain=2.4, dense_gain=1.49,
    ),
    "pano": PamRule(
        level=1.8, first_level=16, coupling=0.05, momentum=0.9, floor=0.15, dense_gain=1.97,
    ),
}
# fmt: on
PAM_LEAST_SQUARES = {name: replace(rule, linear=True) for name, rule in PAM_ONE_COIL.items()}

_OTHER = PamRule(iterations=24, first_level=30, level=9, floor=1, coupling=0.171, momentum=0.5)
PAM_OTHER = {
    "pam": replace(_OTHER, coupling=0.222, share=0.84, threshold=2.0),
    "mwcnn": _OTHER,
    "ddtf": replace(_OTHER, coupling=0.376, share=0.0, threshold=2.0),
    "ircnn": _OTHER,
}
