"""``rdp``: the Poisson likelihood with the relative difference prior, solved to convergence."""

from collections.abc import Iterator

import torch
from torch import Tensor

from recon_kit.arrays import check_count
from recon_kit.methods.driver import Iterate, Plan
from recon_kit.methods.rules.poisson import relative_noise
from recon_kit.methods.variation import given_or_default
from recon_kit.physics.batch import total
from recon_kit.physics.pet.scan import PETScan
from recon_kit.priors import relative_difference as prior

# The default weight is a gain times the noise variance, over this power of the relative noise.
GAIN, GUIDED_GAIN, POWER = 2.0, 5.0, 0.5
TOLERANCE = 1e-4
WARM_UP = 15  # just after a restart, the steps are short however far the minimum is
DARKEST = 1e-6  # EM's step could never lift a pixel from 0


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
        gain, neighbours = GAIN, prior.nearest_neighbours(start)
    else:
        gain, neighbours = GUIDED_GAIN, prior.bowsher_neighbours(guide)
    strength = given_or_default(weight, gain * scan.cost_unit() / relative_noise(scan) ** POWER)
    iterates = _accelerated_em(scan, start, neighbours, strength)
    return Plan(iterates, check_count(iterations, "iterations"), chosen={"weight": strength})


def _accelerated_em(
    scan: PETScan, image: Tensor, neighbours: prior.Neighbours, weight: Tensor
) -> Iterator[Iterate]:
    """De Pierro's step on a quadratic model of the prior, with Nesterov's momentum."""
    previous, steps = image, torch.zeros_like(weight)
    while True:
        ahead = image + steps / (steps + 3) * (image - previous)
        ahead = torch.maximum(ahead, image / 2).clamp_min(DARKEST)
        gradient, curvature = prior.gradient_and_curvature(ahead, neighbours)
        anchor = ahead - gradient / curvature.clamp_min(1e-12)
        previous, image = image, scan.prox(anchor, weight * curvature, ahead, passes=1)
        # The momentum restarts when the step turns against it (O'Donoghue and Candès 2015).
        steps = (steps + 1) * (total((image - ahead) * (image - previous)) >= 0)
        settled = total((image - previous).square()) <= TOLERANCE**2 * total(image.square())
        yield image, {"converged": settled & (steps >= WARM_UP)}
