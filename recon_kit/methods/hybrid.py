"""``pam``, ``ddtf`` and ``mwcnn``: one solver, with both priors or with one."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from recon_kit.methods import pam_settings
from recon_kit.methods.denoisers import Model, as_denoiser
from recon_kit.methods.driver import Iterate, Plan
from recon_kit.methods.pam_settings import Settings, is_on
from recon_kit.physics.scan import DataStep, Scan
from recon_kit.priors.frames import dct_filters, haar_filters
from recon_kit.priors.noise import ESTIMATORS, choose_level
from recon_kit.solvers.pam import Denoiser, Penalties, State, objective, pam, threshold_price
from recon_kit.solvers.poisson import scaled_gradient_step
from recon_kit.solvers.schedule import falling_level, falling_steps, running_mean


def hybrid(
    priors: str,
    scan: Scan,
    *,
    denoiser: Model = "mwcnn",
    plain: bool = False,
    start: Tensor | None = None,
    **options: Any,
) -> Plan:
    """PAM on the model in :mod:`recon_kit.solvers.pam`, with the defaults for these ``priors``.

    With ``plain``, it is Algorithm 1 with the authors' settings. ``options`` replace single
    :class:`Settings`, and ``start`` the first image.
    """
    choose = pam_settings.authors_settings if plain else pam_settings.tuned_settings
    settings = pam_settings.with_options(choose(scan, priors), options)
    if not is_on(settings.xi):
        return pam_plan(scan, settings, None, start, plain)
    denoise = as_denoiser(denoiser, scan.measured.device, None if plain else scan.white_noise())
    return pam_plan(scan, settings, denoise, start, plain)


def pam_plan(
    scan: Scan,
    settings: Settings,
    denoiser: Denoiser | None,
    start: Tensor | None,
    plain: bool = False,
) -> Plan:
    """The solver, given its settings and a denoiser for batches."""
    weights = Penalties(settings.xi, settings.mu, settings.alpha, settings.beta, settings.gamma)
    first_filters = haar_filters() if settings.frame == "haar" else dct_filters()
    if start is None and plain:
        start = torch.as_tensor(scan.initial(), device=scan.measured.device)
    states = pam(
        scan.first_image(settings.subsets) if start is None else start,
        plain_data_step(scan, settings.subsets) if plain else scan.data_step(settings.subsets),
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
        iterates = _consensus(scan, states, falling_steps(settings.iterations))
    return Plan(iterates, settings.iterations, settings.tolerance)


def _consensus(scan: Scan, states: Iterator[State], averaged_from: int) -> Iterator[Iterate]:
    """The priors' anchor, averaged over the last iterations, in place of u.

    The two meet as ξ and μ grow. At the weights that work best, u still holds the data's noise.
    """
    last_step, mean = scan.last_step(), running_mean(averaged_from)
    for state in states:
        yield last_step(mean(state.anchor)), {"level": 255 * state.sigma}


def plain_data_step(scan: Any, subsets: int = 1) -> DataStep:
    """The paper's step, which for PET goes on from the solver's last image."""
    if scan.kind != "pet":
        return scan.data_step()
    if subsets == 1:
        return partial(scaled_gradient_step, scan)
    return partial(scan.subset_step, subsets=subsets)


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
            level = falling_level(first, last, k, falling_steps(settings.iterations))
        if settings.lam is None:
            lam = threshold_price(settings.threshold * level / 255, settings.mu + settings.gamma)
        else:
            lam = settings.lam * (level / last) ** 2
        return lam, level / 255

    return schedule
