"""``unrolled``: a network trained through the solver, from end to end."""

from collections.abc import Iterator

from torch import Tensor

from recon_kit.arrays import check_count
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.hybrid import hybrid
from recon_kit.methods.regimes import regime_of
from recon_kit.networks.pretrained import WeightsFile, trained_network
from recon_kit.networks.step import StepNetwork
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.pet.geometry import has_crowded_angles
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan
from recon_kit.solvers import poisson
from recon_kit.solvers.unrolled import CONDITIONS, unrolled_mri, unrolled_pet

VIEWS = (0, 7, 1, 6, 2, 5, 3, 4)  # ordered so that the first few differ most


def networks_of(scan: Scan) -> tuple[str, ...]:
    """The shipped network that it runs. Where none was trained, that is PAM's denoiser."""
    # The network's filtered back-projection would overshoot where the angles are crowded.
    if isinstance(scan, PETScan) and has_crowded_angles(scan.geometry):
        return ("mwcnn",)
    return (regime_of(scan).unrolled or "mwcnn",)


def unrolled(scan: Scan, *, views: int = 2, weights: WeightsFile = None) -> Plan:
    """Average the network over 1 to 8 flipped ``views``; ``weights`` replaces the shipped one."""
    chosen, name = VIEWS[: check_views(views)], regime_of(scan).unrolled
    if name is None or (weights is None and networks_of(scan) == ("mwcnn",)):
        return hybrid("pam", scan, denoiser=weights or "mwcnn")
    network = trained_network(name, StepNetwork, weights, scan.measured.device)
    if network.config["facts"] != CONDITIONS[name]:
        raise ValueError(f"{weights} is not a network made by `recon-kit train {name}`.")
    if isinstance(scan, PETScan):
        images = _then_fit(scan, unrolled_pet(scan, network, chosen))
        return Plan(unannotated(images), network.steps + poisson.MOST_PASSES)
    assert isinstance(scan, GaussianScan)
    return Plan(unannotated(unrolled_mri(scan, network, chosen)), network.steps)


def _then_fit(scan: PETScan, images: Iterator[Tensor]) -> Iterator[Tensor]:
    for image in images:
        yield image
    yield from poisson.fit_to_noise(scan, image)


def check_views(views: int) -> int:
    if check_count(views, "views") > len(VIEWS):
        raise ValueError(f"An image has {len(VIEWS)} views at most, not {views}.")
    return views
