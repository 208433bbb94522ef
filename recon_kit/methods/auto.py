"""``auto``: for each kind of scan, the method that does best on it, with nothing to tune."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from recon_kit.methods.context import takes_context
from recon_kit.methods.denoisers import Model, name_of
from recon_kit.methods.driver import Plan
from recon_kit.methods.guidance import helped_by_context
from recon_kit.methods.hybrid import hybrid
from recon_kit.methods.regimes import regime_of
from recon_kit.methods.rules.gaussian import RULES
from recon_kit.methods.rules.poisson import PlugAndPlayRule
from recon_kit.methods.unrolled import refuse_views, unrolled_plan
from recon_kit.networks.pretrained import WeightsFile, load_network, on_device, shipped_network
from recon_kit.networks.step import StepNetwork
from recon_kit.physics.scan import Scan

NEEDS_CONTEXT = "needs a network with inputs for it, such as the built-in pet-denoiser."


def auto(
    scan: Scan,
    *,
    denoiser: Model | None = None,
    views: int | None = None,
    weights: WeightsFile = None,
    guide: Tensor | None = None,
    augment: bool | None = None,
) -> Plan:
    """An unrolled network in its own solver; a denoiser in plug-and-play, or else in ``pam``.

    ``weights`` replaces the shipped network, and an unrolled one is averaged over 1 to 8 flipped
    ``views``. A ``denoiser`` replaces it too, and ``augment=False`` keeps its input unflipped.
    A ``guide`` is an anatomical image for PET.
    """
    if denoiser is not None and weights is not None:
        raise ValueError("Give either denoiser or weights: each replaces the shipped network.")
    device = scan.measured.device
    name = name_of(weights or regime_of(scan).network if denoiser is None else denoiser)
    if denoiser is None:
        denoiser = load_network(weights) if weights else shipped_network(name, device)
    is_unrolled = isinstance(denoiser, StepNetwork)
    if is_unrolled and augment is not None:
        raise TypeError("augment is for a denoiser, but this scan gets an unrolled network.")
    if not is_unrolled:
        refuse_views(views)
    if guide is not None and not takes_context(denoiser):
        raise ValueError(f"A guide {NEEDS_CONTEXT}")

    if isinstance(denoiser, StepNetwork):
        plan = unrolled_plan(scan, on_device(denoiser, device), name, views)
    elif f"auto/{scan.regime}" not in RULES:
        plan = hybrid("pam", scan, denoiser=denoiser, augment=augment)
    else:
        run = partial(PlugAndPlayRule.of("auto", scan.regime).plan, augment=augment)
        if takes_context(denoiser):
            plan = helped_by_context(scan, on_device(denoiser, device), guide, run)
        else:
            plan = run(scan, denoiser)
    if scan.volume_units is not None and not takes_context(denoiser):
        warning = f"The slices were denoised one by one. A volume {NEEDS_CONTEXT}"
        plan = replace(plan, warning=warning)
    return replace(plan, chosen={**plan.chosen, "network": name})
