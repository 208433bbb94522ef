"""``auto``: for each kind of scan, the method that does best on it, with nothing to tune."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from recon_kit.methods.context import InContext, Neighbours, takes_context
from recon_kit.methods.denoisers import Model, name_of
from recon_kit.methods.driver import Plan
from recon_kit.methods.guidance import helped_by_context
from recon_kit.methods.hybrid import hybrid
from recon_kit.methods.regimes import regime_of
from recon_kit.methods.unrolled import refuse_views, unrolled_plan
from recon_kit.networks.pretrained import WeightsFile, load_network, on_device, shipped_network
from recon_kit.networks.step import StepNetwork
from recon_kit.physics.scan import Scan


def auto(
    scan: Scan,
    *,
    denoiser: Model | None = None,
    views: int | None = None,
    weights: WeightsFile = None,
    guide: Tensor | None = None,
    augment: bool | None = None,
) -> Plan:
    """An unrolled network for MRI on a grid, and else plug-and-play or ``pam``.

    ``weights`` replaces the shipped network, and an unrolled one is averaged over 1 to 8 flipped
    ``views``. A ``denoiser`` replaces it too, and ``augment=False`` keeps its input unflipped.
    A ``guide`` is an anatomical image for PET.
    """
    if denoiser is not None and weights is not None:
        raise ValueError("Give either denoiser or weights: each replaces the shipped network.")
    regime, device = regime_of(scan), scan.measured.device
    name = name_of(weights or regime.network if denoiser is None else denoiser)
    if denoiser is None:
        denoiser = load_network(weights) if weights else shipped_network(name, device)
    if isinstance(denoiser, StepNetwork):
        if augment is not None:
            raise TypeError("augment is for a denoiser, but this scan gets an unrolled network.")
        plan = unrolled_plan(scan, on_device(denoiser, device), name, views)
        return _without_context(plan, scan, guide)

    refuse_views(views)
    if regime.auto is None:
        plan = hybrid("pam", scan, denoiser=denoiser, augment=augment)
    elif takes_context(denoiser):
        units = scan.volume_units
        neighbours = None if units is None or len(units) == 1 else Neighbours.in_order(units)
        model = InContext(on_device(denoiser, device), neighbours)
        plan = helped_by_context(scan, model, guide, partial(regime.auto, augment=augment))
    else:
        plan = _without_context(regime.auto(scan, denoiser, augment), scan, guide)
    return replace(plan, chosen={**plan.chosen, "network": name})


def _without_context(plan: Plan, scan: Scan, guide: Tensor | None) -> Plan:
    """The ``plan`` of a network that sees nothing but one slice."""
    advice = "needs a network with inputs for it, such as the built-in pet-denoiser."
    if guide is not None:
        raise ValueError(f"A guide {advice}")
    if scan.volume_units is not None:
        return replace(plan, warning=f"The slices were denoised one by one. A volume {advice}")
    return plan
