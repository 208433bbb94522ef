"""The rules for Gaussian noise. They also serve any likelihood that is near it for faint noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from recon_kit.methods.denoisers import Model, as_solver_denoiser
from recon_kit.methods.driver import Iterate, Plan
from recon_kit.methods.pam_settings import LEAST_COUPLING, Settings, shared_between_priors
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.mri.aliasing import aliasing_size
from recon_kit.physics.scan import DataStep, Scan
from recon_kit.physics.stabilised import stabilised
from recon_kit.solvers.plug_and_play import plug_and_play
from recon_kit.solvers.schedule import averaged_at_the_end, falling_levels
from recon_kit.solvers.splitting import split_bregman, tv_admm

REFERENCE_NOISE = 0.05
LEAST_WEIGHT = 0.001  # keeps the coils' data step from amplifying what they barely measure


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
    dual: float = 0.0  # the share of the dual variable that is kept
    dither: float = 0.0  # the white noise that the denoiser sees, as a share of its level

    def plan(self, scan: Scan, model: Model, augment: bool | None = None) -> Plan:
        scan, _ = stabilised(scan)
        noise, variance = scan.noise_level(), scan.cost_unit()
        last = torch.hypot(self.level * noise, noise.new_tensor(max(self.floor / 255, 1e-4)))
        first = last.clamp_min(self.first_level / 255)
        levels = falling_levels(first, last, self.iterations, self.averaged)
        if isinstance(scan, GaussianScan):
            # Faint noise allows a small penalty weight, which needs more conjugate gradients.
            passes = (0.05 / noise.clamp_min(1e-4)).clamp(8, 32).int().cpu()
            data_step = _least_squares_step(scan, passes)
            # The data step would amplify the model's error, so that error counts as noise.
            variance = variance.clamp_min(scan.operator.model_error(scan.measured, passes))
        else:
            data_step = scan.data_step()
        images = plug_and_play(
            scan.first_image(),
            data_step,
            as_solver_denoiser(model, scan, self.dither, augment=augment),
            levels,
            lambda level: self.coupling * variance / level**2,
            self.momentum,
            dual=self.dual,
        )
        means = averaged_at_the_end(images, self.iterations - self.averaged)

        def iterates() -> Iterator[Iterate]:
            for k, (mean, level) in enumerate(zip(means, levels, strict=True), 1):
                # With coils the last step costs a third of an iteration, so only the result has it.
                yield scan.last_step()(mean) if k == len(levels) else mean, {"level": 255 * level}

        return Plan(iterates(), self.iterations, chosen={"solver": "plug-and-play"})


def _least_squares_step(scan: GaussianScan, passes: Tensor) -> DataStep:
    operator, target = scan.operator, scan.adjoint(scan.measured)

    def step(anchor: Tensor, weight: float | Tensor, _start: Tensor) -> Tensor:
        gradient = target - operator.normal(anchor)
        # A weight far above the operator's gain of 1 would slow conjugate gradients.
        limited = torch.as_tensor(weight).clamp_max(1) + LEAST_WEIGHT
        return anchor + operator.solve(gradient, limited, passes)

    return step


@dataclass(frozen=True, kw_only=True)
class PamRule:
    """The settings of ``pam``, or of one of its relatives with a single prior."""

    iterations: int
    first_level: float = 0.0  # the least first level
    aliasing: float = 0.0  # the first level, as a multiple of the aliasing in zero filling
    level: float  # the last level, at the reference noise
    floor: float  # the last level without noise
    dense_gain: float = 1.0  # how much more the noise counts when samples are many
    coupling: float  # ξ + μ when the noise equals the last level
    power: float = 2.0  # ξ + μ is proportional to this power of the noise over the last level
    least_coupling: float = LEAST_COUPLING  # ξ + μ without noise
    share: float = 1.0  # the denoiser's part of ξ + μ
    threshold: float = 1.0  # the frame's threshold, in units of the level
    noise_threshold: float = 0.0  # the frame's least threshold, in units of the noise's level
    momentum: float
    dual: bool = False

    def settings(self, scan: Scan) -> Settings:
        noise = scan.noise_level() * density_gain(scan, self.dense_gain)
        noisy = self.level * noise / REFERENCE_NOISE
        level = (noisy**2 + self.floor**2).sqrt()
        first = level.clamp_min(self.first_level)
        if self.aliasing:
            first = torch.maximum(first, 255 * self.aliasing * aliasing_size(scan))
        weight = self.coupling * (255 * noise / level) ** self.power + self.least_coupling
        return Settings(
            **shared_between_priors(weight, self.share),
            level=level,
            first_level=first,
            threshold=(self.noise_threshold * noisy / level).clamp_min(self.threshold),
            momentum=self.momentum,
            dual=self.dual,
            iterations=self.iterations,
        )


def density_gain(scan: Scan, most: float) -> Tensor:
    """With more than a quarter of the samples, more noise reaches the image than rules assume."""
    return (4 * scan.sampling_rate()).clamp(1, most)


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
    iterations=10,
    averaged=2,
    first_level=48,
    level=2.2,
    floor=0.6,
    coupling=0.7,
    momentum=0.35,
    dual=0.7,
)
AUTO_TRAJECTORY = replace(AUTO_COILS, level=1.3, coupling=0.4)
AUTO_IMAGE = PlugAndPlayRule(
    iterations=8, averaged=6, first_level=0, level=0.7, coupling=1, momentum=0, dither=0.85
)

TV_LEAST_SQUARES = TvRule(iterations=100, gain=0.4, threshold=0.03)
TV_OTHER = TvRule(iterations=42, gain=0.6, threshold=0.06)

# These come from ``python -m benchmarks.tune_defaults``, which gives each the same budget.
_ONE_COIL = partial(PamRule, iterations=28, power=1.5, dual=True)
_HYBRID = partial(_ONE_COIL, share=0.9, threshold=1.3, noise_threshold=3.3)
_FRAME = partial(_ONE_COIL, share=0, threshold=2)
PAM_ONE_COIL = {
    "pam": _HYBRID(aliasing=4, level=25.4, floor=11.6, coupling=1.11, momentum=0.46),
    "mwcnn": _ONE_COIL(aliasing=2.6, level=21.6, floor=13.7, coupling=1.04, momentum=0.41),
    "ddtf": _FRAME(aliasing=8.2, level=27.6, floor=11.1, coupling=1.69, momentum=0.67),
    "ircnn": _ONE_COIL(aliasing=4.4, level=9.6, floor=11.9, coupling=0.93, momentum=0.57),
    "bm3d": _ONE_COIL(aliasing=6.1, level=7.7, floor=7.8, coupling=0.83, momentum=0.69),
    # With the dual variable and one run of that search, PANO scored 0.2 dB less than without it.
    "pano": PamRule(
        iterations=48,
        first_level=16,
        level=1.8,
        floor=0.15,
        dense_gain=1.97,
        coupling=0.05,
        momentum=0.9,
    ),
}

# With a smaller ξ + μ, the data step would amplify the noise in what the scan barely measures.
_OPERATOR = partial(PamRule, iterations=48, first_level=50, floor=3, least_coupling=0.08)
PAM_OPERATOR = {
    "pam": _OPERATOR(
        level=11.4,
        dense_gain=1.3,
        coupling=0.089,
        momentum=0.58,
        share=0.7,
        threshold=0.52,
        noise_threshold=1.51,
    ),
    "mwcnn": _OPERATOR(level=8.14, dense_gain=1.49, coupling=0.068, momentum=0.45),
    "ddtf": _OPERATOR(
        first_level=70,
        level=11.4,
        floor=4.5,
        dense_gain=1.3,
        coupling=0.148,
        momentum=0.47,
        share=0,
        threshold=2,
    ),
    "ircnn": _OPERATOR(level=11.4, floor=2, dense_gain=1.13, coupling=0.117, momentum=0.56),
    "bm3d": _OPERATOR(first_level=112, level=7.6, dense_gain=1.49, coupling=0.068, momentum=0.31),
    "pano": replace(PAM_ONE_COIL["pano"], coupling=0.039, least_coupling=0.08),
}
PAM_COILS = {name: replace(r, aliasing=r.first_level / 25) for name, r in PAM_OPERATOR.items()}

_OTHER = PamRule(iterations=24, first_level=30, level=9, floor=1, coupling=0.171, momentum=0.5)
PAM_OTHER = {
    "pam": replace(_OTHER, coupling=0.222, share=0.84, threshold=2.0),
    "mwcnn": _OTHER,
    "ddtf": replace(_OTHER, coupling=0.376, share=0.0, threshold=2.0),
    "ircnn": _OTHER,
}
