"""``auto``: for each kind of scan, the method that does best on it, with nothing to tune."""

from dataclasses import replace
from pathlib import Path

from torch import Tensor

from recon_kit.methods.context import InContext, takes_context
from recon_kit.methods.denoisers import Model
from recon_kit.methods.driver import Plan
from recon_kit.methods.guidance import guided
from recon_kit.methods.hybrid import hybrid
from recon_kit.methods.regimes import regime_of
from recon_kit.methods.unrolled import check_views, unrolled
from recon_kit.networks.pretrained import WeightsFile, load_network, shipped_file, shipped_network
from recon_kit.networks.step import StepNetwork
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan


def networks_of(scan: Scan) -> tuple[str, ...]:
    return (regime_of(scan).network,)


def auto(
    scan: Scan,
    *,
    denoiser: Model | None = None,
    views: int = 2,
    weights: WeightsFile = None,
    guide: Tensor | None = None,
) -> Plan:
    """An unrolled network for one coil, plug-and-play for coils and for PET, and else ``pam``.

    ``weights`` replaces the shipped network, and an unrolled one is averaged over 1 to 8 flipped
    ``views``. A ``denoiser`` replaces it too; with one coil, that runs in ``pam``. A ``guide``
    is an anatomical image for PET.
    """
    check_views(views)
    regime = regime_of(scan)
    if denoiser is None:
        device = scan.measured.device
        denoiser = (
            load_network(Path(weights)) if weights else shipped_network(regime.network, device)
        )
        if isinstance(denoiser, StepNetwork):
            plan = unrolled(scan, views=views, weights=weights or shipped_file(regime.network))
            return _without_context(plan, scan, guide)
    elif weights is not None:
        raise ValueError("Give either denoiser or weights: each replaces the shipped network.")
    if regime.auto is None:
        return hybrid("pam", scan, denoiser=denoiser)
    is_volume = scan.is_volume and len(scan.measured) > 1
    if not takes_context(denoiser):
        return _without_context(regime.auto(scan, denoiser), scan, guide)
    if guide is not None and isinstance(scan, PETScan):
        return guided(scan, guide, InContext(denoiser, is_volume))
    return regime.auto(scan, InContext(denoiser, is_volume) if is_volume else denoiser)


def _without_context(plan: Plan, scan: Scan, guide: Tensor | None) -> Plan:
    """The ``plan`` of a network that sees nothing but one slice."""
    advice = "needs a network with inputs for it, such as the built-in pet-denoiser."
    if guide is not None:
        raise ValueError(f"A guide {advice}")
    if scan.is_volume:
        return replace(plan, warning=f"The slices were denoised one by one. A volume {advice}")
    return plan
