"""The rules for PET, whose counts have Poisson noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from recon_kit.methods.denoisers import Model, as_solver_denoiser
from recon_kit.methods.driver import Iterate, Plan
from recon_kit.methods.pam_settings import LEAST_COUPLING, Settings, shared_between_priors
from recon_kit.physics.fourier import blur
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import DataStep, Scan
from recon_kit.physics.stabilised import (
    TISSUE,
    StabilisedScan,
    in_stabilised_units,
    slope,
    stabilise,
)
from recon_kit.solvers.pam import Denoiser
from recon_kit.solvers.plug_and_play import plug_and_play
from recon_kit.solvers.poisson import ring_limiter, scaled_gradient_step, scoring_step
from recon_kit.solvers.schedule import averaged_at_the_end, falling_levels
from recon_kit.solvers.splitting import tv_admm

REFERENCE_NOISE = 0.2
FAINT_NOISE, HIGH_NOISE = 0.8, 4  # as multiples of the reference noise
AIR = 0.04  # A lower share of the typical uptake is air, which has no lesions to restore.
LESION_WIDTH = 1.5  # the standard deviation of a small lesion, in units of the finest detail
MIN_PASSES, MAX_PASSES = 4, 8  # of conjugate gradients, in a data step


def relative_noise(scan: Scan) -> Tensor:
    """The scan's noise over the reference noise, within the range that the rules suit."""
    return (scan.noise_level() / REFERENCE_NOISE).clamp(0.02, 200)


@dataclass(frozen=True, kw_only=True)
class PlugAndPlayRule:
    """The settings of ``auto``."""

    iterations: int
    averaged: int  # how many of the last iterations run at the last level, and are averaged
    first_level: float  # as a multiple of the last level
    level: float  # the last level, at the reference noise
    power: float  # the level is proportional to this power of the noise
    coupling: float  # the penalty weight, in units of the noise variance over the level squared
    momentum: float
    dither: float  # the white noise that the denoiser sees, as a share of its level
    last_coupling: float  # the same as ``coupling``, for the step that restores faint detail
    flatness: float  # An image counts as flat where its detail is below this share of the level.

    def plan(self, scan: PETScan, model: Model, augment: bool | None = None) -> Plan:
        iterates = self._iterates(scan, model, augment)
        return Plan(iterates, self.iterations + 1, chosen={"solver": "plug-and-play"})

    def _iterates(self, scan: PETScan, model: Model, augment: bool | None) -> Iterator[Iterate]:
        stabilised = StabilisedScan(scan)
        denoiser = as_solver_denoiser(model, stabilised, self.dither, augment=augment)
        # Faint noise allows a small penalty weight, and then conjugate gradients need more passes.
        passes = (0.3 / relative_noise(stabilised)).clamp(MIN_PASSES, MAX_PASSES).int().cpu()
        images = map(stabilised.last_step(), self.images(stabilised, denoiser, passes))
        means = averaged_at_the_end(images, self.iterations - self.averaged)
        for image, level in zip(means, self.levels(stabilised), strict=True):
            yield image, {"level": 255 * level}
        image = stabilised.unit * self.with_faint_detail(stabilised, image / stabilised.unit)
        # One pass of EM restores the total counts, and clears the haze that clipping leaves in air.
        limit = ring_limiter(scan, TISSUE * stabilised.unit)
        yield limit(scan.prox(image, 0.0, image, passes=1)), {"level": 255 * level}

    def levels(self, scan: Scan) -> list[Tensor]:
        last = self.level / 255 * relative_noise(scan) ** self.power
        return falling_levels(self.first_level * last, last, self.iterations, self.averaged)

    def images(
        self, stabilised: StabilisedScan, denoiser: Denoiser, passes: int | Tensor
    ) -> Iterator[Tensor]:
        """The denoiser's output at each iteration, in stabilised units."""
        variance = _variance(stabilised)
        assert isinstance(stabilised.scan, PETScan)
        step, limit = scoring_step(stabilised.scan, passes), ring_limiter(stabilised.scan, TISSUE)
        return plug_and_play(
            stabilised.first_image(),
            in_stabilised_units(lambda *given: limit(step(*given))),
            lambda image, level: denoiser(image, level).relu(),
            self.levels(stabilised),
            lambda level: self.coupling * variance / level**2,
            self.momentum,
        )

    def with_faint_detail(self, stabilised: StabilisedScan, uptake: Tensor) -> Tensor:
        """Add back what the counts show at a lesion's size, where the denoiser left the image flat.

        It flattens a faint lesion together with the noise. That lowers the squared error, but a
        reader then detects fewer lesions than in a noisier image.
        """
        assert isinstance(stabilised.scan, PETScan)
        width, level = finest_detail(stabilised.shape), self.levels(stabilised)[-1]
        weight = self.last_coupling * _variance(stabilised) * (slope(uptake) / level) ** 2
        change = scoring_step(stabilised.scan, passes=2)(uptake, weight, uptake) - uptake
        image = stabilise(uptake)
        detail = blur((image - blur(image, 2 * width)).square(), 3 * width).relu()
        is_tissue = (blur(uptake, 2 * width) / (AIR * TISSUE) - 1).clamp(0, 1)
        share = is_tissue / (1 + detail / (self.flatness * level) ** 2)
        # With very few counts only a larger lesion can be detected, and finer detail is all noise.
        size = LESION_WIDTH * width * (relative_noise(stabilised) / HIGH_NOISE).clamp_min(1)
        return (uptake + share * blur(change, size)).relu()


def finest_detail(shape: tuple[int, int]) -> float:
    """The size in pixels of the finest detail that counts usually show, which is 1 up to 128²."""
    return max(1, max(shape) / 128)


def _variance(stabilised: StabilisedScan) -> Tensor:
    """Faint noise is treated as a little stronger, or the prior would have too little weight."""
    noise = relative_noise(stabilised)
    raised = (noise * REFERENCE_NOISE / stabilised.noise_level()).clamp_min(1)
    return stabilised.cost_unit() * raised**2 * (FAINT_NOISE / noise).clamp(1, 5) ** 0.3


@dataclass(frozen=True, kw_only=True)
class PamRule:
    """The settings of ``pam``, or of one of its relatives with a single prior."""

    iterations: int = 24
    first_level: float  # as a multiple of the last level
    level: float  # the last level, at the reference noise
    power: float  # the level is proportional to this power of the noise
    coupling: float  # ξ + μ, in units of the noise variance over the last level squared
    share: float = 1.0  # the denoiser's part of ξ + μ
    threshold: float = 1.0  # the frame's threshold, in units of the level
    momentum: float

    def settings(self, scan: Scan) -> Settings:
        level = self.level * relative_noise(scan) ** self.power
        weight = self.coupling * scan.cost_unit() / (level / 255) ** 2 + LEAST_COUPLING
        return Settings(
            **shared_between_priors(weight, self.share),
            level=level,
            first_level=self.first_level * level,
            threshold=self.threshold,
            momentum=self.momentum,
            iterations=self.iterations,
            subsets=scan.subsets,
        )


def papers_data_step(scan: PETScan, subsets: int) -> DataStep:
    """The step of Wu et al., which continues from the solver's last image."""
    if subsets == 1:
        return partial(scaled_gradient_step, scan)
    return partial(scan.subset_step, subsets=subsets)


@dataclass(frozen=True, kw_only=True)
class TvRule:
    """The settings of ``tv``."""

    iterations: int = 42
    gain: float  # the weight at the reference noise, in units of the noise variance
    unstabilised_gain: float  # the same for the joint methods, which work on the uptake itself
    power: float  # the weight is divided by this power of the noise
    threshold: float  # the weight over the penalty weight of the splitting

    def weight(self, scan: Scan) -> Tensor:
        gain = self.gain if isinstance(scan, StabilisedScan) else self.unstabilised_gain
        return gain * scan.cost_unit() / relative_noise(scan) ** self.power

    def images(self, scan: Scan, weight: Tensor) -> Iterator[Tensor]:
        penalty = weight / (self.threshold * relative_noise(scan).sqrt())
        return map(scan.last_step(), tv_admm(scan.first_image(), scan.data_step(), weight, penalty))


AUTO = PlugAndPlayRule(
    iterations=9,
    averaged=4,
    first_level=1.6,
    level=21,
    power=0.744,
    coupling=0.26,
    momentum=0.5,
    dither=0.1,
    last_coupling=0.2,
    flatness=0.22,
)
TV = TvRule(gain=4.8, unstabilised_gain=6.02, power=0.343, threshold=0.00394)

_NETWORK = PamRule(first_level=1.5, level=27.4, power=0.744, coupling=0.25, momentum=0.75)
PAM = {
    "pam": replace(_NETWORK, coupling=0.27, share=0.85, threshold=2.3),
    "mwcnn": _NETWORK,
    "ddtf": PamRule(
        first_level=1.55, level=11.2, power=0.8, coupling=0.462, momentum=0.85, share=0, threshold=2
    ),
    "ircnn": replace(_NETWORK, first_level=1.25, level=18.3, coupling=0.375),
}
