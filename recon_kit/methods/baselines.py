"""The classical methods: those without a prior, total variation, and relative differences."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from recon_kit.arrays import check_count, check_number
from recon_kit.methods.driver import Iterate, Plan, unannotated
from recon_kit.methods.rules import TvRule, relative_noise
from recon_kit.physics.batch import total
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.pet.fbp import filtered_back_projection
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan
from recon_kit.physics.stabilised import stabilised
from recon_kit.priors.variation import (
    Neighbours,
    bowsher_neighbours,
    gradient_and_curvature,
    nearest_neighbours,
)
from recon_kit.solvers import poisson
from recon_kit.solvers.splitting import split_bregman, tv_admm

TV_START_STEPS = 40

RDP_TOLERANCE = 1e-4
WARM_UP = 15  # just after a restart, the steps are short however far the minimum is
LIFT = 0.05  # a dark pixel rises as if it were this much brighter; EM would take very long


def zero_filled(scan: Scan) -> Plan:
    """The adjoint of the data, divided by the coils' total sensitivity."""
    return Plan(unannotated([scan.first_image()]), 1)


def fbp(scan: PETScan, *, cutoff: float | None = 0.5) -> Plan:
    """FBP with a Hann window up to ``cutoff`` cycles per pixel. None gives the plain ramp."""
    end = torch.inf if cutoff is None else check_number(cutoff, "cutoff", positive=True)

    def hann(frequency: torch.Tensor) -> torch.Tensor:
        return torch.cos(torch.pi / 2 * (frequency / end).clamp_max(1)) ** 2

    integrals = scan.corrected(scan.measured - scan.background_counts) / scan.gain
    image = filtered_back_projection(scan.projector, integrals, hann)
    return Plan(unannotated([image.relu() * scan.geometry.field_of_view(image.device)]), 1)


def em(scan: PETScan, *, iterations: int = 24) -> Plan:
    """Expectation maximisation (MLEM) from a uniform image, regularised only by stopping early."""
    return osem(scan, iterations=iterations, subsets=1)


def osem(scan: PETScan, *, iterations: int = 3, subsets: int = 8) -> Plan:
    """Expectation maximisation over ordered ``subsets`` of the angles."""
    iterates = poisson.em(scan, scan.flat_image(), check_count(subsets, "subsets"))
    return Plan(unannotated(iterates), check_count(iterations, "iterations"))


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
    return replace(tv(scan), iterations=TV_START_STEPS).last_image()


def tv_weight(scan: Scan) -> Tensor:
    """The default weight for each scan of a batch, where TV is taken of the image itself."""
    rule = TvRule.of("tv", scan.regime)
    return replace(rule, gain=rule.unstabilised_gain or rule.gain).weight(scan)


def given_or_default(weight: float | None, default: Tensor) -> Tensor:
    """The weight for each scan of a batch."""
    if weight is None:
        return default
    return torch.full_like(default, check_number(weight, "weight", positive=True))


def rdp(
    scan: PETScan,
    *,
    weight: float | None = None,
    guide: Tensor | None = None,
    iterations: int = 300,
) -> Plan:
    """Minimise cost(u) + ``weight``·R(u) over u ≥ 0. A ``guide`` chooses Bowsher's neighbours."""
    start = scan.first_image()
    if guide is None:
        rule, neighbours = TvRule.of("rdp", "pet"), nearest_neighbours(start)
    else:
        rule, neighbours = TvRule.of("guided-rdp", "pet"), bowsher_neighbours(guide)
    strength = given_or_default(weight, rule.weight(scan))
    iterates = _accelerated_em(scan, start, neighbours, strength)
    return Plan(iterates, check_count(iterations, "iterations"), chosen={"weight": strength})


def _accelerated_em(
    scan: PETScan, image: Tensor, neighbours: Neighbours, weight: Tensor
) -> Iterator[Iterate]:
    """Gradient steps, scaled as in EM and by the prior's curvature, with Nesterov's momentum."""
    ((columns, system),) = scan.ordered_subsets(1)
    previous, steps = image, torch.zeros_like(weight)
    while True:
        ahead = image + steps / (steps + 3) * (image - previous)
        ahead = torch.maximum(ahead, image / 2).clamp_min(1e-9)
        gradient, curvature = gradient_and_curvature(ahead, neighbours)
        gradient = weight * gradient + system.sensitivity - scan.ratios(ahead, columns, system)
        curvature = weight * curvature + system.sensitivity / (ahead + LIFT * (gradient < 0))
        previous, image = image, (ahead - gradient / curvature.clamp_min(1e-12)).relu()
        # The momentum restarts when the step turns against it (O'Donoghue and Candès 2015).
        steps = (steps + 1) * (total((image - ahead) * (image - previous)) >= 0)
        settled = total((image - previous).square()) <= RDP_TOLERANCE**2 * total(image.square())
        yield image, {"converged": settled & (steps >= WARM_UP)}
