"""``auto``, the best method for each kind of scan; and ``unrolled``, which it runs on one coil."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from torch import Tensor

from recon_kit.arrays import check_count
from recon_kit.methods.augmentation import takes_context
from recon_kit.methods.denoisers import Model, opened
from recon_kit.methods.driver import Iterate, Plan, unannotated
from recon_kit.methods.guidance import helped_by_context
from recon_kit.methods.hybrid import hybrid
from recon_kit.methods.plug_and_play import PlugAndPlayRule
from recon_kit.methods.rules import RULES, regime_of
from recon_kit.methods.torch_denoiser import name_of
from recon_kit.networks.mwcnn import StepNetwork
from recon_kit.networks.pretrained import (
    WeightsFile,
    load_network,
    on_device,
    shipped_network,
    trained_network,
)
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Coils
from recon_kit.physics.pet.geometry import has_crowded_angles
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan
from recon_kit.solvers import poisson
from recon_kit.solvers.unrolled import (
    CONDITIONS,
    FACTS,
    as_problem,
    passes_for,
    unrolled_mri,
    unrolled_pet,
    unrolled_proximal,
)

NEEDS_CONTEXT = "needs a network with inputs for it, such as the built-in pet-denoiser."

VIEWS = (0, 7, 1, 6, 2, 5, 3, 4)  # ordered so that the first few differ most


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
    denoiser = opened(denoiser, device)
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


def unrolled(scan: Scan, *, views: int | None = None, weights: WeightsFile = None) -> Plan:
    """Average the network over 1 to 8 flipped ``views``; ``weights`` replaces the shipped one."""
    name = regime_of(scan).unrolled
    # The network's filtered back-projection would overshoot where the angles are crowded.
    is_crowded = isinstance(scan, PETScan) and has_crowded_angles(scan.geometry)
    if name is None or (weights is None and is_crowded):
        refuse_views(views)
        plan = hybrid("pam", scan, denoiser=weights or "mwcnn")
        return replace(plan, warning="No unrolled network suits this scan, so pam ran instead.")
    network = trained_network(name, StepNetwork, weights, scan.measured.device)
    return unrolled_plan(scan, network, name_of(weights or name), views)


def unrolled_plan(scan: Scan, network: StepNetwork, name: str, views: int | None) -> Plan:
    """Run the solver that the network was trained in. The size of its controller says which."""
    facts, steps = network.config["facts"], network.steps
    if views is None:  # The larger network gains too little from a second view for its time.
        views = 1 if facts == FACTS else 2
    if check_count(views, "views") > len(VIEWS):
        raise ValueError(f"An image has {len(VIEWS)} views at most, not {views}.")
    flips = VIEWS[:views]
    if isinstance(scan, PETScan) and facts == CONDITIONS["auto-pet"]:
        iterates = unannotated(_then_fit(scan, unrolled_pet(scan, network, flips)))
        steps += poisson.MAX_FIT_PASSES
    elif isinstance(scan, GaussianScan) and scan.sampled_on and facts == CONDITIONS["auto-mri"]:
        iterates = unannotated(unrolled_mri(scan, network, flips))
    elif isinstance(scan, GaussianScan) and scan.sampled_on and facts == FACTS:
        iterates = _proximal_iterates(scan, network, flips)
    else:
        preset = regime_of(scan).network
        raise ValueError(f"{name} is not for this scan. `recon-kit train {preset}` makes one.")
    return Plan(iterates, steps, chosen={"solver": "unrolled", "network": name, "views": views})


def _proximal_iterates(
    scan: GaussianScan, network: StepNetwork, flips: Sequence[int]
) -> Iterator[Iterate]:
    assert isinstance(scan.operator, Cartesian | Coils)
    noise = scan.noise_level()
    problem = as_problem(scan.operator, scan.measured, noise, passes_for(noise))
    for step, (image, level) in enumerate(unrolled_proximal(problem, network, flips), 1):
        image = image.real if scan.real else image
        yield scan.last_step()(image) if step == network.steps else image, {"level": 255 * level}


def _then_fit(scan: PETScan, images: Iterator[Tensor]) -> Iterator[Tensor]:
    for image in images:
        yield image
    yield from poisson.fit_to_noise(scan, image)


def refuse_views(views: int | None) -> None:
    if views is not None:
        raise TypeError("views is for an unrolled network, and none runs on this scan.")
