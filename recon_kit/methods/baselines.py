"""The methods without a prior."""

import torch

from recon_kit.arrays import check_count, check_number
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.physics.pet.fbp import filtered_back_projection
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan
from recon_kit.solvers import poisson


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
