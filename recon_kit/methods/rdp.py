"""``rdp``: the Poisson likelihood with the relative difference prior, solved to convergence."""

from collections.abc import Iterator

import torch
from torch import Tensor

from recon_kit.arrays import check_count
from recon_kit.methods.driver import Iterate, Plan
from recon_kit.methods.rules.gaussian import TvRule
from recon_kit.methods.variation import given_or_default
from recon_kit.physics.batch import total
from recon_kit.physics.pet.scan import PETScan
from recon_kit.priors import relative_difference as prior

TOLERANCE = 1e-4
WARM_UP = 15  # just after a restart, the steps are short however far the minimum is
LIFT = 0.05  # a dark pixel rises as if it were this much brighter; EM would take very long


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
        rule, neighbours = TvRule.of("rdp", "pet"), prior.nearest_neighbours(start)
    else:
        rule, neighbours = TvRule.of("guided-rdp", "pet"), prior.bowsher_neighbours(guide)
    strength = given_or_default(weight, rule.weight(scan))
    iterates = _accelerated_em(scan, start, neighbours, strength)
    return Plan(iterates, check_count(iterations, "iterations"), chosen={"weight": strength})


def _accelerated_em(
    scan: PETScan, image: Tensor, neighbours: prior.Neighbours, weight: Tensor
) -> Iterator[Iterate]:
    """Gradient steps, scaled as in EM and by the prior's curvature, with Nesterov's momentum."""
    ((columns, system),) = scan.ordered_subsets(1)
    previous, steps = image, torch.zeros_like(weight)
    while True:
        ahead = image + steps / (steps + 3) * (image - previous)
        ahead = torch.maximum(ahead, image / 2).clamp_min(1e-9)
        gradient, curvature = prior.gradient_and_curvature(ahead, neighbours)
        gradient = weight * gradient + system.sensitivity - scan.ratios(ahead, columns, system)
        curvature = weight * curvature + system.sensitivity / (ahead + LIFT * (gradient < 0))
        previous, image = image, (ahead - gradient / curvature.clamp_min(1e-12)).relu()
        # The momentum restarts when the step turns against it (O'Donoghue and Candès 2015).
        steps = (steps + 1) * (total((image - ahead) * (image - previous)) >= 0)
        settled = total((image - previous).square()) <= TOLERANCE**2 * total(image.square())
        yield image, {"converged": settled & (steps >= WARM_UP)}
