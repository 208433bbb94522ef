"""Plug-and-play as ``auto`` runs it: each likelihood's data step, and the last steps for PET."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from recon_kit.arrays import Denoiser
from recon_kit.methods.denoisers import Model, as_solver_denoiser
from recon_kit.methods.driver import Iterate, Plan
from recon_kit.methods.rules import PET_REFERENCE_NOISE, DenoiserRule, relative_noise
from recon_kit.physics.fourier import blur
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import DataStep, Scan
from recon_kit.physics.stabilised import (
    TISSUE,
    StabilisedScan,
    in_stabilised_units,
    slope,
    stabilise,
    stabilised,
)
from recon_kit.solvers.plug_and_play import averaged_at_the_end, falling_levels, plug_and_play
from recon_kit.solvers.poisson import ring_limiter, scoring_step

MIN_WEIGHT = 0.001  # keeps the coils' data step from amplifying what they barely measure
MIN_PASSES, MAX_PASSES = 4, 8  # of conjugate gradients, in a data step for PET
FAINT_NOISE, HIGH_NOISE = 0.8, 4  # as multiples of PET's reference noise
AIR = 0.04  # A lower share of the typical uptake is air, which has no lesions to restore.
LESION_WIDTH = 1.5  # the standard deviation of a small lesion, in units of the finest detail


@dataclass(frozen=True, kw_only=True)
class PlugAndPlayRule(DenoiserRule):
    averaged: int  # how many of the last iterations run at the last level, and are averaged
    dual: float = 0.0  # the share of the dual variable that is kept
    dither: float = 0.0  # the white noise that the denoiser sees, as a share of its level
    low_rank: float = 0.0  # the level of the low-rank step for a series, as a share of the level
    last_coupling: float = 0.0  # ``coupling`` for the step that restores faint detail in PET
    flatness: float = 0.0  # An image is flat where its detail is below this share of the level.

    def plan(self, scan: Scan, model: Model, augment: bool | None = None) -> Plan:
        return self.plan_with(
            scan, partial(as_solver_denoiser, model, dither=self.dither, augment=augment)
        )

    def plan_with(
        self, scan: Scan, denoiser_for: Callable[[Scan], Denoiser], start: Tensor | None = None
    ) -> Plan:
        """``denoiser_for`` is given the scan that the solver works on."""
        solved, start = stabilised(scan, start)
        denoiser = denoiser_for(solved)
        chosen = {"solver": "plug-and-play"}
        if isinstance(scan, PETScan) and isinstance(solved, StabilisedScan):
            iterates = self._pet_iterates(scan, solved, denoiser, start)
            return Plan(iterates, self.iterations + 1, chosen=chosen)
        return Plan(self._iterates(solved, denoiser, start), self.iterations, chosen=chosen)

    def levels(self, scan: Scan) -> list[Tensor]:
        """The level of each iteration, in the image's units."""
        first, last = self.first_and_last_level(scan)
        return falling_levels(first / 255, last / 255, self.iterations, self.averaged)

    def images(
        self, scan: Scan, denoiser: Denoiser, passes: int | Tensor, start: Tensor | None = None
    ) -> Iterator[Tensor]:
        """The denoiser's output at each iteration, with ``passes`` of conjugate gradients."""
        step, variance = _data_step_and_variance(scan, passes)
        return plug_and_play(
            scan.first_image() if start is None else start,
            step,
            (lambda *given: denoiser(*given).relu()) if scan.regime == "pet" else denoiser,
            self.levels(scan),
            lambda level: self.coupling * variance / level**2,
            self.momentum,
            self.dual,
        )

    def _iterates(self, scan: Scan, denoiser: Denoiser, start: Tensor | None) -> Iterator[Iterate]:
        # Faint noise allows a small penalty weight, and then conjugate gradients need more passes.
        passes = (1 / relative_noise(scan)).clamp(8, 32).int().cpu()
        images = self.images(scan, denoiser, passes, start)
        means = averaged_at_the_end(images, self.iterations - self.averaged)
        for k, (mean, level) in enumerate(zip(means, self.levels(scan), strict=True), 1):
            # With coils the last step costs a third of an iteration, so only the result has it.
            is_skipped = isinstance(scan, GaussianScan) and k < self.iterations
            yield mean if is_skipped else scan.last_step()(mean), {"level": 255 * level}

    def _pet_iterates(
        self, scan: PETScan, solved: StabilisedScan, denoiser: Denoiser, start: Tensor | None
    ) -> Iterator[Iterate]:
        passes = (0.3 / relative_noise(solved)).clamp(MIN_PASSES, MAX_PASSES).int().cpu()
        images = map(solved.last_step(), self.images(solved, denoiser, passes, start))
        means = averaged_at_the_end(images, self.iterations - self.averaged)
        for image, level in zip(means, self.levels(solved), strict=True):
            yield image, {"level": 255 * level}
        image = solved.unit * self._with_faint_detail(solved, image / solved.unit, level)
        # One pass of EM restores the total counts, and clears the haze that clipping leaves in air.
        limit = ring_limiter(scan, TISSUE * solved.unit)
        yield limit(scan.prox(image, 0.0, image, passes=1)), {"level": 255 * level}

    def _with_faint_detail(self, solved: StabilisedScan, uptake: Tensor, level: Tensor) -> Tensor:
        """Add back what the counts show at a lesion's size, where the denoiser left the image flat.

        It flattens a faint lesion together with the noise. That lowers the squared error, but a
        reader then detects fewer lesions than in a noisier image.
        """
        assert isinstance(solved.scan, PETScan)
        width = finest_detail(solved.shape)
        weight = self.last_coupling * _pet_variance(solved) * (slope(uptake) / level) ** 2
        change = scoring_step(solved.scan, passes=2)(uptake, weight, uptake) - uptake
        image = stabilise(uptake)
        detail = blur((image - blur(image, 2 * width)).square(), 3 * width).relu()
        is_tissue = (blur(uptake, 2 * width) / (AIR * TISSUE) - 1).clamp(0, 1)
        share = is_tissue / (1 + detail / (self.flatness * level) ** 2)
        # With very few counts only a larger lesion can be detected, and finer detail is all noise.
        size = LESION_WIDTH * width * (relative_noise(solved) / HIGH_NOISE).clamp_min(1)
        return (uptake + share * blur(change, size)).relu()


AUTO = PlugAndPlayRule.of("auto", "pet")


def finest_detail(shape: tuple[int, int]) -> float:
    """The size in pixels of the finest detail that counts usually show, which is 1 up to 128²."""
    return max(1, max(shape) / 128)


def _data_step_and_variance(scan: Scan, passes: int | Tensor) -> tuple[DataStep, Tensor]:
    if isinstance(scan, StabilisedScan) and isinstance(scan.scan, PETScan):
        step, limit = scoring_step(scan.scan, passes), ring_limiter(scan.scan, TISSUE)
        return in_stabilised_units(lambda *given: limit(step(*given))), _pet_variance(scan)
    if not isinstance(scan, GaussianScan):
        return scan.data_step(), scan.cost_unit()
    operator, target = scan.operator, scan.adjoint(scan.measured)

    def least_squares_step(anchor: Tensor, weight: float | Tensor, _start: Tensor) -> Tensor:
        # A weight far above the operator's gain of 1 would slow conjugate gradients.
        limited = torch.as_tensor(weight).clamp_max(1) + MIN_WEIGHT
        return anchor + operator.solve(target - operator.normal(anchor), limited, passes)

    # The data step would amplify the model's error, so that error counts as noise.
    variance = scan.cost_unit().clamp_min(operator.model_error(scan.measured, passes))
    return least_squares_step, variance


def _pet_variance(scan: Scan) -> Tensor:
    """Faint noise is treated as a little stronger, or the prior would have too little weight."""
    noise = relative_noise(scan)
    raised = (noise * PET_REFERENCE_NOISE / scan.noise_level()).clamp_min(1)
    return scan.cost_unit() * raised**2 * (FAINT_NOISE / noise).clamp(1, 5) ** 0.3
