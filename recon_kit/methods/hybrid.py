"""``pam``, ``ddtf`` and ``mwcnn``: one solver, with both priors or with one."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from recon_kit.arrays import check_count, check_number
from recon_kit.methods.denoisers import Model, as_solver_denoiser
from recon_kit.methods.driver import Iterate, Plan
from recon_kit.methods.rules import Settings, default_settings, regime_of
from recon_kit.methods.torch_denoiser import name_of
from recon_kit.physics.scan import Scan
from recon_kit.physics.stabilised import stabilised
from recon_kit.priors.frames import dct_filters, haar_filters
from recon_kit.priors.noise import ESTIMATORS, choose_level
from recon_kit.solvers.pam import (
    Denoiser,
    Penalties,
    State,
    Weight,
    objective,
    pam,
    threshold_price,
)
from recon_kit.solvers.plug_and_play import falling_level, falling_steps, running_mean


def hybrid(
    priors: str,
    scan: Scan,
    *,
    denoiser: Model = "mwcnn",
    plain: bool = False,
    augment: bool | None = None,
    start: Tensor | None = None,
    **options: Any,
) -> Plan:
    """PAM on the model in :mod:`recon_kit.solvers.pam`, with the defaults for these ``priors``.

    With ``plain``, it is Algorithm 1 with the authors' settings. ``options`` replace single
    :class:`Settings`, and ``start`` the first image. ``augment`` flips, shifts and dithers the
    denoiser's input; by default it is on, except in plain mode.
    """
    if not plain:
        scan, start = stabilised(scan, start)
    defaults = regime_of(scan).authors[priors] if plain else default_settings(scan, priors)
    settings = with_options(defaults, options)
    if settings.subsets != 1 and scan.regime != "pet":
        raise TypeError("subsets is for a PET sinogram, and has no effect on this scan.")
    if not is_on(settings.xi):
        return pam_plan(scan, settings, None, start, plain)
    augment = not plain if augment is None else augment
    if settings.dual and not isinstance(settings.level, str):
        # The dual variable supplies noise too, and a weak denoiser would keep what high levels add.
        denoise = as_solver_denoiser(denoiser, scan, 0.5, settings.level / 255, augment)
    else:
        denoise = as_solver_denoiser(denoiser, scan, augment=augment)
    plan = pam_plan(scan, settings, denoise, start, plain)
    return replace(plan, chosen={**plan.chosen, "network": name_of(denoiser)})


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
    data_step = partial(regime_of(scan).plain_step, scan) if plain else scan.data_step
    states = pam(
        scan.first_image(settings.subsets) if start is None else start,
        data_step(settings.subsets),
        first_filters.to(scan.measured.device) if is_on(settings.mu) else None,
        denoiser,
        weights,
        _schedule(settings),
        settings.momentum,
        dual=settings.dual,
    )
    if plain:
        iterates: Iterator[Iterate] = (
            (state.u, {"level": 255 * state.sigma, "objective": objective(scan, state, weights)})
            for state in states
        )
    else:
        iterates = _consensus(scan, states, falling_steps(settings.iterations))
    chosen = settings.in_use() | {"solver": "pam", "network": None}
    return Plan(iterates, settings.iterations, settings.tolerance, chosen)


def _consensus(scan: Scan, states: Iterator[State], averaged_from: int) -> Iterator[Iterate]:
    """The priors' anchor, averaged over the last iterations, in place of u.

    The two meet as ξ and μ grow. At the weights that work best, u still holds the data's noise.
    """
    last_step, mean = scan.last_step(), running_mean(averaged_from)
    for state in states:
        yield last_step(mean(state.anchor)), {"level": 255 * state.sigma}


def _schedule(settings: Settings) -> Callable[[int, Tensor], tuple[Tensor, Tensor]]:
    """The level falls geometrically, or is estimated; the frame's threshold keeps pace with it."""
    first_level, steps = settings.first_level, falling_steps(settings.iterations)

    def schedule(k: int, image: Tensor) -> tuple[Tensor, Tensor]:
        ones = torch.ones(len(image), 1, 1, device=image.device)
        if isinstance(settings.level, str):
            estimate = ESTIMATORS[settings.level]
            sigmas = [estimate(u.abs() if u.is_complex() else u) for u in image]
            levels = [choose_level(settings.level_gain * sigma) for sigma in sigmas]
            level = last = ones.new_tensor(levels)[:, None, None]
        else:
            last = ones * settings.level
            first = last if first_level is None else last.clamp_min(first_level)
            level = falling_level(first, last, k, steps)
        if settings.lam is None:
            lam = threshold_price(settings.threshold * level / 255, settings.mu + settings.gamma)
        else:
            lam = settings.lam * (level / last) ** 2
        return lam, level / 255

    return schedule


def with_options(settings: Settings, options: dict[str, Any]) -> Settings:
    """``settings`` with a user's options in their place, once those have been checked."""
    given = {name: _checked(name, value) for name, value in options.items() if value is not None}
    if "threshold" in given:
        if "lam" in given:
            raise ValueError("Give either lam or threshold: each sets the other.")
        given["lam"] = None
    settings = replace(settings, **given)
    if not (is_on(settings.xi) or is_on(settings.mu)):
        raise ValueError("xi and mu are both 0, which leaves no prior. Raise one of them.")
    return settings


def is_on(weight: Weight) -> bool:
    return bool(torch.any(weight > 0) if isinstance(weight, Tensor) else weight > 0)


def _checked(name: str, value: Any) -> Any:
    if name in ("iterations", "subsets"):
        return check_count(value, name)
    if name == "dual":
        if value not in (True, False):
            raise ValueError(f"dual must be True or False, not {value!r}.")
        return bool(value)
    if name == "frame" or (name == "level" and isinstance(value, str)):
        choices = ["dct", "haar"] if name == "frame" else list(ESTIMATORS)
        if value not in choices:
            raise ValueError(f"Unknown {name} {value!r}. Choose from: {', '.join(choices)}.")
        return value
    number = check_number(value, name, positive="level" in name)
    if name == "momentum" and number >= 1:
        raise ValueError(f"momentum must be below 1, not {value!r}.")
    return number
