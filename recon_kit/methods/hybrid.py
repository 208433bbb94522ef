"""``pam``, ``ddtf``, ``mwcnn`` and ``ircnn``: one solver, with both priors or with one."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from recon_kit.methods import pam_settings
from recon_kit.methods.denoisers import Model, as_denoiser
from recon_kit.methods.pam_settings import Settings, is_on
from recon_kit.methods.plan import Iterate, Plan
from recon_kit.physics.linear import LinearScan
from recon_kit.physics.mri import MRIScan
from recon_kit.physics.pet import PETScan
from recon_kit.physics.rician import RicianScan
from recon_kit.physics.scan import Scan
from recon_kit.priors.frames import dct_filters, haar_filters
from recon_kit.priors.noise import ESTIMATORS, choose_level
from recon_kit.solvers.pam import DataStep, Denoiser, State, Weights, objective, pam
from recon_kit.solvers.poisson import quick_start, scaled_gradient_step, subset_step

GAUSSIAN = (MRIScan, LinearScan)
PASSES = 4  # of conjugate gradients in a data step


def hybrid(
    priors: str,
    scan: Scan,
    *,
    denoiser: Model = "mwcnn",
    plain: bool = False,
    start: Tensor | None = None,
    **options: Any,
) -> Plan:
    """PAM with our settings; with ``plain``, Algorithm 1 with the authors' settings."""
    choose = pam_settings.authors_settings if plain else pam_settings.tuned_settings
    settings = pam_settings.with_options(choose(scan, priors), options)
    if not is_on(settings.xi):
        return pam_plan(scan, settings, None, start, plain)
    device = scan.measured.device
    white_noise = torch.zeros((), device=device) if isinstance(scan, PETScan) else scan._noise()
    denoise = as_denoiser(denoiser, device, None if plain else white_noise)
    return pam_plan(scan, settings, denoise, start, plain)


def pam_plan(
    scan: Scan,
    settings: Settings,
    denoiser: Denoiser | None,
    start: Tensor | None,
    plain: bool = False,
) -> Plan:
    """The solver, given its settings and a denoiser for batches."""
    weights = Weights(settings.xi, settings.mu, settings.alpha, settings.beta, settings.gamma)
    first_filters = haar_filters() if settings.frame == "haar" else dct_filters()
    states = pam(
        _first_image(scan, settings, plain) if start is None else start,
        data_step(scan, settings.subsets, plain),
        first_filters.to(scan.measured.device) if is_on(settings.mu) else None,
        denoiser,
        weights,
        _schedule(settings),
        settings.momentum,
    )
    if plain:
        iterates: Iterator[Iterate] = (
            (state.u, {"level": 255 * state.sigma, "objective": objective(scan, state, weights)})
            for state in states
        )
    else:
        iterates = _consensus(scan, states, settings.descent)
    return Plan(iterates, settings.iterations, settings.tolerance)


def _consensus(scan: Scan, states: Iterator[State], averaged_from: int) -> Iterator[Iterate]:
    """The priors' anchor, averaged over the last iterations, in place of u.

    The two meet as ξ and μ grow. At the weights that work best, u still holds the data's noise.
    """
    noise = scan._noise()
    for k, state in enumerate(states):
        if k <= averaged_from:
            mean = state.anchor
        else:
            mean = mean + (state.anchor - mean) / (k - averaged_from + 1)
        image = scan._fit_to_noise(mean, noise) if isinstance(scan, GAUSSIAN) else mean.relu()
        yield image, {"level": 255 * state.sigma}


def _first_image(scan: Scan, settings: Settings, plain: bool) -> Tensor:
    if isinstance(scan, PETScan) and not plain:
        return quick_start(scan, settings.subsets)
    return torch.from_numpy(scan.initial()).to(scan.measured.device)


def data_step(scan: Scan, subsets: int, plain: bool) -> DataStep:
    if isinstance(scan, RicianScan):
        # One EM step, with the phase guessed from the anchor. The exact step would guess it from
        # each pixel's own noise, which leaves half of the bias. EM never lifts a zero.
        lift = 0.02 * scan.noise
        return lambda anchor, weight, _: scan.prox(anchor, weight, anchor.relu() + lift, passes=1)
    if isinstance(scan, LinearScan):
        return lambda anchor, weight, _start: scan.prox(anchor, weight, passes=PASSES)
    if not isinstance(scan, PETScan):
        return lambda anchor, weight, _start: scan.prox(anchor, weight)
    if plain and subsets == 1:
        return partial(scaled_gradient_step, scan)
    if plain:
        return partial(subset_step, scan, subsets)
    # The exact step needs no first guess. Ours keeps its own, or a rough ``start`` would linger.
    image = quick_start(scan, subsets)

    def step(anchor: Tensor, weight: float | Tensor, _start: Tensor) -> Tensor:
        nonlocal image
        image = subset_step(scan, subsets, anchor, weight, image)
        return image

    return step


def _schedule(settings: Settings) -> Callable[[int, Tensor], tuple[Tensor, Tensor]]:
    """The level falls geometrically, or is estimated; the frame's threshold keeps pace with it."""

    def schedule(k: int, image: Tensor) -> tuple[Tensor, Tensor]:
        ones = torch.ones(len(image), 1, 1, device=image.device)
        if isinstance(settings.level, str):
            estimate = ESTIMATORS[settings.level]
            sigmas = [estimate(u.abs() if u.is_complex() else u) for u in image]
            levels = [choose_level(settings.level_gain * sigma) for sigma in sigmas]
            level = last = ones.new_tensor(levels)[:, None, None]
        else:
            last = ones * settings.level
            first = (
                last
                if settings.first_level is None
                else last.clamp_min(ones * settings.first_level)
            )
            level = first * (last / first) ** min(k / max(settings.descent, 1), 1)
        if settings.lam is None:
            lam = (settings.threshold * level / 255) ** 2 * (settings.mu + settings.gamma) / 2
        else:
            lam = settings.lam * (level / last) ** 2
        return lam, level / 255

    return schedule
