"""``auto``: a network trained through the solver, with nothing to tune."""

from collections.abc import Iterator

from torch import Tensor

from recon_kit.arrays import check_count
from recon_kit.methods.hybrid import hybrid
from recon_kit.methods.plan import Plan, unannotated
from recon_kit.networks.pretrained import Weights, trained_network
from recon_kit.networks.step import StepNetwork
from recon_kit.physics.coils import ScanWithCoils
from recon_kit.physics.geometry import has_crowded_angles
from recon_kit.physics.mri import MRIScan
from recon_kit.physics.operator import OperatorScan
from recon_kit.physics.pet import PETScan
from recon_kit.physics.rician import RicianScan
from recon_kit.solvers import poisson
from recon_kit.solvers.unrolled import FACTS, unrolled_mri, unrolled_pet

VIEWS = (0, 7, 1, 6, 2, 5, 3, 4)  # ordered so that the first few differ most


def auto(
    scan: MRIScan | ScanWithCoils | OperatorScan | PETScan | RicianScan,
    *,
    views: int = 2,
    weights: Weights = None,
) -> Plan:
    """Average the network over 1 to 8 flipped ``views``; ``weights`` replaces the shipped one."""
    count = check_count(views, "views")
    if count > len(VIEWS):
        raise ValueError(f"An image has {len(VIEWS)} views at most, not {views}.")
    if isinstance(scan, RicianScan | OperatorScan):  # no network was trained through these
        return hybrid("pam", scan, denoiser="mwcnn" if weights is None else weights)
    if isinstance(scan, PETScan) and weights is None and has_crowded_angles(scan.geometry):
        return hybrid("pam", scan)  # filtered back-projection would overshoot where they crowd
    name = f"auto-{scan._kind}"
    network = trained_network(name, StepNetwork, weights, scan.measured.device)
    if network.config["facts"] != FACTS[scan._kind]:
        raise ValueError(f"{weights} is not a network made by `recon-kit train {name}`.")
    if not isinstance(scan, PETScan):
        return Plan(unannotated(unrolled_mri(scan, network, VIEWS[:count])), network.steps)
    images = _then_fit(scan, unrolled_pet(scan, network, VIEWS[:count]))
    return Plan(unannotated(images), network.steps + poisson.MOST_PASSES)


def _then_fit(scan: PETScan, images: Iterator[Tensor]) -> Iterator[Tensor]:
    for image in images:
        yield image
    yield from poisson.fit_to_noise(scan, image)
