"""``unrolled``: a network trained through the solver, from end to end."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

from recon_kit.arrays import check_count
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.hybrid import hybrid
from recon_kit.networks.pretrained import WeightsFile, trained_network
from recon_kit.networks.step import StepNetwork
from recon_kit.physics.pet.geometry import has_crowded_angles
from recon_kit.solvers import poisson
from recon_kit.solvers.unrolled import CONDITIONS, unrolled_mri, unrolled_pet

VIEWS = (0, 7, 1, 6, 2, 5, 3, 4)  # ordered so that the first few differ most


def networks_of(scan: Any) -> tuple[str, ...]:
    """The shipped network that it takes. Where none was trained, it is PAM's denoiser."""
    if scan.kind == "pet":  # filtered back-projection would overshoot where angles crowd
        return ("mwcnn",) if has_crowded_angles(scan.geometry) else ("auto-pet",)
    return ("auto-mri",) if scan.sampled_on else ("mwcnn",)


def unrolled(scan: Any, *, views: int = 2, weights: WeightsFile = None) -> Plan:
    """Average the network over 1 to 8 flipped ``views``; ``weights`` replaces the shipped one."""
    count = check_views(views)
    if networks_of(scan) == ("mwcnn",) and (weights is None or scan.kind != "pet"):
        return hybrid("pam", scan, denoiser="mwcnn" if weights is None else weights)
    name = f"auto-{scan.kind}"
    network = trained_network(name, StepNetwork, weights, scan.measured.device)
    if network.config["facts"] != CONDITIONS[scan.kind]:
        raise ValueError(f"{weights} is not a network made by `recon-kit train {name}`.")
    if scan.kind == "mri":
        return Plan(unannotated(unrolled_mri(scan, network, VIEWS[:count])), network.steps)
    images = _then_fit(scan, unrolled_pet(scan, network, VIEWS[:count]))
    return Plan(unannotated(images), network.steps + poisson.MOST_PASSES)


def _then_fit(scan: Any, images: Iterator[Tensor]) -> Iterator[Tensor]:
    for image in images:
        yield image
    yield from poisson.fit_to_noise(scan, image)


def check_views(views: int) -> int:
    if check_count(views, "views") > len(VIEWS):
        raise ValueError(f"An image has {len(VIEWS)} views at most, not {views}.")
    return views
