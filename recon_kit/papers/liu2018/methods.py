"""Split learning (Liu, Kuang and Zhang 2018): a network and a classical solver, joined by ADMM.

It gives ``scae``, ``snlae``, ``gan`` and their two controls. ``admm-net`` is the baseline.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count, islice

import torch
from torch import Tensor

from recon_kit.arrays import check_count, check_number
from recon_kit.methods.augmentation import by_parts, on_images
from recon_kit.methods.baselines import tv_start
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.rules import TvRule
from recon_kit.networks.pretrained import WeightsFile, trained_network
from recon_kit.papers.liu2018.networks import SCAE, SNLAE, ADMMNet
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.solvers.splitting import split_bregman

Network = Callable[[Tensor], Tensor]
Inversion = Callable[[int, Tensor], Tensor]  # (k, anchor) → argmin J(z) + ρ/2·‖z − anchor‖²

TV_STEPS = 8  # of split Bregman, in each inversion
DUALS = ("x", "network")


def split_inference(
    start: Tensor, invert: Inversion, network: Network, rho: float, dual_follows_network: bool
) -> Iterator[Tensor]:
    """Eq. 13. Yields the network's image x̂. The dual follows x̂ as there, or x as in Eq. 10."""
    x, b = start, torch.zeros_like(start)
    for k in count():
        refined = network(x)
        yield refined
        x, b = consensus(b, invert(k, x + b), refined, rho, dual_follows_network)


def consensus(
    b: Tensor, z: Tensor, refined: Tensor, rho: float, dual_follows_network: bool
) -> tuple[Tensor, Tensor]:
    """The last two lines of Eq. 13: the network's next input x, and the dual b."""
    x = (refined + rho * (z - b)) / (1 + rho)
    return x, b + (refined if dual_follows_network else x) - z


def move_inputs(
    b: Tensor, z: Tensor, truth: Tensor, network: Network, rho: float, steps: int = 2
) -> tuple[Tensor, Tensor]:
    """The last two lines of Eq. 10: minimise ‖f(x) − truth‖² + ρ/2·‖x − z + b‖², and update b.

    Unless ρ is large, the truth leaks into x, and a network learns to rely on it.
    """
    anchor = x = z - b
    for _ in range(steps):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            (gradient,) = torch.autograd.grad((network(x) - truth).square().sum(), x)
        # The network's curvature is near the identity's, which is 2.
        x = x.detach() - (gradient + rho * (x.detach() - anchor)) / (rho + 4)
    return x, b + x - z


@dataclass(frozen=True, kw_only=True)
class SplitRule:
    """Settings of split inference. ``RULES`` were tuned from these defaults, on validation data."""

    rho: float = 3.0
    pull: float = 0.25  # ρ/2η, the anchor's weight relative to ½‖Az − y‖², for noise-free data
    noisy_pull: float = 0.5  # the same weight for noise of 10% or more
    fall: float = 0.5  # the factor on the TV weight in each outer loop
    iterations: int = 6
    dual: str = "network"


# The three networks use the same settings in training and inference, so that their inputs match.
RULE = SplitRule(rho=1.5, pull=0.15, noisy_pull=3, fall=0.65)
RULES = {
    "scae": RULE,
    "snlae": RULE,
    "gan": RULE,
    "scae-unsplit": SplitRule(rho=6, pull=0.04, noisy_pull=7.5, iterations=3),
    "split-identity": SplitRule(noisy_pull=19, iterations=3),
}


def split(
    name: str,
    scan: MRIScan,
    *,
    rho: float | None = None,
    iterations: int | None = None,
    dual: str | None = None,
    weights: WeightsFile = None,
) -> Plan:
    """Eq. 13, from Eq. 11. The ``dual`` follows ``"x"``, or the ``"network"``'s image."""
    rule, noise = RULES[name], scan.noise_level()
    if dual is not None and dual not in DUALS:
        raise ValueError(f"dual must be 'x' or 'network', not {dual!r}.")
    rho = check_number(rule.rho if rho is None else rho, "rho", positive=True)
    steps = check_count(rule.iterations if iterations is None else iterations, "iterations")
    refine = None
    if name != "split-identity":
        kind = SNLAE if name == "snlae" else SCAE
        refine = by_parts(on_images(trained_network(name, kind, weights, noise.device)))
    images = split_inference(
        tv_start(scan),
        inversion(scan, rule),
        lambda x: refine(x, noise) if refine else x,
        rho,
        (dual or rule.dual) == "network",
    )
    chosen = {"rho": rho, "iterations": steps, "dual": dual or rule.dual}
    return Plan(unannotated(images), steps, chosen=chosen)


def inversion(scan: MRIScan, rule: SplitRule) -> Inversion:
    """The first line of Eq. 10 and 13, with a TV weight that falls."""
    tv = TvRule.of("tv", scan.regime)
    weight, threshold = tv.weight(scan), tv.threshold
    penalty = rule.pull + (rule.noisy_pull - rule.pull) * (scan.noise_level() / 0.1).clamp_max(1)

    def invert(k: int, anchor: Tensor) -> Tensor:
        fallen = weight * max(rule.fall ** (k + 1), 1e-6)
        images = split_bregman(scan, fallen, threshold, near=(anchor, penalty))
        return next(islice(images, TV_STEPS - 1, None))

    return invert


def admm_net(scan: MRIScan, *, weights: WeightsFile = None) -> Plan:
    """Yang et al.'s unrolled ADMM, the baseline."""
    network = trained_network("admm-net", ADMMNet, weights, scan.measured.device)
    coverage = scan.operator.known_spectrum(scan.measured)[0]
    images = network.iterates(scan.adjoint(scan.measured), coverage, scan.noise_level())
    return Plan(unannotated(images), len(network.stages))
