"""The released solver of Wu et al. (``wu2024``), and the methods that they compare it with.

The solver has the model of :mod:`recon_kit.solvers.pam`, but takes many small clipped steps for u,
uses Eq. 20 as it is printed, and applies the frame only to patches that lie inside the image.
Images are (batch, rows, cols), in [0, 1].

``bm3d`` and ``pano`` run in PAM's loop without the frame, so they share its level, momentum and
tuning. EM has the oracle stopping of the released code, which uses the true image.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count, islice, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, fft
from torch.nn import functional

from recon_kit.arrays import Array, Denoiser, check_count
from recon_kit.methods.augmentation import by_parts
from recon_kit.methods.baselines import em, given_or_default, tv_start
from recon_kit.methods.denoisers import Model, as_denoiser
from recon_kit.methods.driver import Plan, unannotated
from recon_kit.methods.hybrid import hybrid, pam_plan, with_options
from recon_kit.methods.result import Result, as_history
from recon_kit.methods.rules import Settings, TvRule, default_settings, regime_of
from recon_kit.metrics import psnr
from recon_kit.physics.batch import replaced, total
from recon_kit.physics.fourier import PLANE
from recon_kit.physics.mri.scans import MRIScan
from recon_kit.physics.pet.scan import PETScan
from recon_kit.physics.scan import Scan
from recon_kit.priors import frames
from recon_kit.priors.frames import haar_basis
from recon_kit.priors.noise import ESTIMATORS, LEVELS, choose_level
from recon_kit.priors.patches import (
    PATCH,
    Groups,
    filter_groups,
    find_groups,
    threshold_groups,
    threshold_stage,
)
from recon_kit.solvers import poisson
from recon_kit.solvers.pam import Penalties, Weight
from recon_kit.solvers.plug_and_play import falling_level
from recon_kit.solvers.splitting import split_bregman

STEP, SIZE = 0.5, 8  # the paper's ρ, and its filters' size
Prior = Callable[[Tensor], Tensor]  # u → the prior's estimate: Wᵀv or z
Direction = Callable[[Tensor, Tensor], Tensor]  # (u, the priors' gradient) → the scaled gradient

FIRST_LEVEL = LEVELS[-1]  # This is the released code's level for a start of uniform noise.
FIRST_THRESHOLD = 2 * FIRST_LEVEL / 255
INNER_STEPS = {"one coil": 200, "pet": 300}
# These weights were the best of seven on the two validation scans of Tables 1 and 2.
WARM_UP: dict[str, Any] = {"xi": 0, "mu": 0.13, "lam": 6.5e-3, "tolerance": 1e-3}

ircnn = partial(hybrid, "ircnn", denoiser="ircnn")


def released_pam(
    start: Tensor,
    direction: Direction,
    frame: Prior,
    denoise: Prior,
    weights: Penalties,
    tolerance: float,
    max_steps: int,
) -> Iterator[Tensor]:
    """Yield u after each iteration, without end. The first z is the start itself."""
    penalty = math.sqrt(2) * (weights.xi + weights.alpha)  # Eq. 20: towards the mean of z and u
    weight = weights.mu + penalty
    u = z = start
    while True:
        anchor = (weights.mu * frame(u) + penalty * (z + u) / 2) / weight
        u = clipped_descent(u, direction, anchor, weight, tolerance, max_steps)
        yield u
        z = denoise(u)


def clipped_descent(
    u: Tensor,
    direction: Direction,
    anchor: Tensor,
    weight: Weight,
    tolerance: float,
    max_steps: int,
) -> Tensor:
    """The u-step. Each image stops when its relative change is small, or grows."""
    last_change = torch.full_like(u[:, :1, :1], math.inf)
    running = torch.ones_like(last_change, dtype=torch.bool)
    for _ in range(max_steps):
        moved = (u - STEP * direction(u, weight * (u - anchor))).clamp_(0, 1)
        change = (total((moved - u).square()) / total(moved.square())).sqrt()
        u = torch.where(running, moved, u)
        running &= (change > tolerance) & (change <= last_change)
        if not running.any():
            break
        last_change = change
    return u


def interior_frame(start: Tensor, lam: float, weights: Penalties, fall: int = 0) -> Prior:
    """Eq. 8 and 10 for each u that it is given, which must begin with ``start``.

    The released code first fits the frame to the start, up to 300 times. At its tiny threshold
    that changed our validation images' PSNR by under 0.01 dB, so we leave it out.
    """
    mu, gamma = weights.mu, weights.gamma
    filters = frames.dct_filters(SIZE).to(start.device)

    def inside(u: Tensor) -> Tensor:
        """The coefficients of the patches that do not wrap around the image's edge."""
        coefficients = frames.analyse(u, filters)
        coefficients[..., 1 - SIZE :, :] = coefficients[..., 1 - SIZE :] = 0
        return coefficients

    overlaps = frames.synthesise(inside(torch.ones_like(start[:1])), filters)
    v: Tensor | None = None
    threshold, steps = math.sqrt(2 * lam / (mu + gamma)), count()

    def frame(u: Tensor) -> Tensor:
        nonlocal filters, v
        if v is None:  # the first threshold is λ itself; the paper's coefficients are 8 × ours
            v = frames.hard_threshold_(inside(u), lam / SIZE)
        else:
            filters = frames.update_filters(u, v, filters, weights.beta / mu)
            coefficients = inside(u)
            blend = v.lerp_(coefficients, mu / (mu + gamma))
            blend[:, 0] = coefficients[:, 0]
            cutoff = falling_level(max(FIRST_THRESHOLD, threshold), threshold, next(steps), fall)
            v = frames.hard_threshold_(blend, cutoff / SIZE)
        return frames.synthesise(v, filters) / overlaps

    return frame


def wu2024(
    scan: Scan,
    *,
    denoiser: Model = "mwcnn",
    start: Tensor | None = None,
    seed: int | None = None,
    warm_up: int = 0,
    fall: int = 0,
    **options: Any,
) -> Plan:
    """With ``mu=0`` it is the network alone, and with ``xi=0`` the frame alone.

    It starts from zero filling or from our ``em``; or with a ``seed``, from uniform noise. (The
    released PET start needs the truth.) Every image is clipped to [0, 1], so pass ``peak``.
    The start first gets ``warm_up`` iterations of the frame alone, at a high threshold.
    Then come ``fall`` iterations, in which the denoiser's level and the frame's threshold fall
    geometrically to their values. Neither kind counts among the ``iterations``, or in the history.
    """
    if min(scan.shape) < SIZE:
        raise ValueError(f"'wu2024' needs an image of at least {SIZE}×{SIZE}, not {scan.shape}.")
    priors = "mwcnn" if options.get("mu") == 0 else "pam"
    settings = with_options(regime_of(scan).authors[priors], options)
    weights = Penalties(settings.xi, settings.mu, settings.alpha, settings.beta, settings.gamma)
    start = (_first_image(scan, seed) if start is None else start).clamp(0, 1)
    if check_count(warm_up, "warm_up", 0):  # an ordinary threshold would keep a random start
        start = wu2024(scan, start=start, iterations=warm_up, **WARM_UP).last_image()
    fall = check_count(fall, "fall", 0)
    frame: Prior = torch.clone
    if settings.mu:
        frame = interior_frame(start, float(settings.lam or 0), weights, fall)
    images = released_pam(
        start,
        _pet_direction(scan) if isinstance(scan, PETScan) else _mri_direction(scan),
        frame,
        _network_step(denoiser, settings, fall, start.device) if settings.xi else torch.clone,
        weights,
        settings.tolerance,
        INNER_STEPS[scan.regime],
    )
    counted = unannotated(islice(images, fall, None))
    return Plan(counted, settings.iterations, settings.tolerance, settings.in_use())


def _first_image(scan: Scan, seed: int | None) -> Tensor:
    if seed is None:
        return em(scan).last_image() if isinstance(scan, PETScan) else scan.adjoint(scan.measured)
    generator = torch.Generator().manual_seed(check_count(seed, "seed", 0))
    noise = torch.rand(scan.shape, generator=generator)
    return noise.to(scan.measured.device).expand(len(scan.measured), -1, -1)


def _mri_direction(scan: Scan) -> Direction:
    """The gradient. The image is real, so half of its spectrum is enough."""
    zero_filled = scan.adjoint(scan.measured)
    coverage = scan.operator.known_spectrum(scan.measured)[0]
    half = fft.ifftshift(coverage, PLANE)[..., : scan.shape[1] // 2 + 1].to(torch.complex64)
    return lambda u, pull: fft.irfft2(fft.rfft2(u) * half, scan.shape) - zero_filled + pull


def _pet_direction(scan: PETScan) -> Direction:
    """The gradient, scaled as EM scales it. The paper's constant c is one count in each bin."""
    modelled = replaced(scan, background_counts=scan.background_counts.clamp_min(1))
    sensitivity = scan.operator.sensitivity

    def direction(u: Tensor, pull: Tensor) -> Tensor:
        gradient = sensitivity - scan.adjoint(scan.measured / modelled.mean_counts(u)) + pull
        return torch.where(sensitivity > 0, u / sensitivity, 0) * gradient

    return direction


def _network_step(model: Model, settings: Settings, fall: int, device: torch.device) -> Prior:
    denoiser = as_denoiser(model, device)
    is_ircnn = model == "ircnn" or str(model).endswith(".mat")  # Their MWCNN is a folder.
    steps = count()

    def level_for(image: Tensor) -> float:
        if isinstance(settings.level, str):
            return choose_level(settings.level_gain * ESTIMATORS[settings.level](image))
        return float(settings.level)

    def denoise(u: Tensor) -> Tensor:
        step = next(steps)
        levels = [falling_level(float(FIRST_LEVEL), level_for(image), step, fall) for image in u]
        z = denoiser(u, u.new_tensor(levels)[:, None, None] / 255)
        # The authors' MWCNN gives back an 8-bit image, and their IRCNN does not.
        return z if is_ircnn else (255 * z).round().clamp(0, 255) / 255

    return denoise


def l1_l2(scan: MRIScan, *, weight: float | None = None, iterations: int | None = None) -> Plan:
    """Lou et al. (2015): anisotropic TV less half of isotropic TV, which favours sharp edges."""
    rule = TvRule.of("l1-l2", scan.regime)
    strength = given_or_default(weight, rule.weight(scan))
    images = split_bregman(scan, strength, rule.threshold, isotropic_share=0.5)
    steps = check_count(rule.iterations if iterations is None else iterations, "iterations")
    return Plan(unannotated(images), steps, chosen={"weight": strength, "iterations": steps})


def bm3d_mri(scan: MRIScan, *, start: Tensor | None = None, **options: Any) -> Plan:
    """Eksioglu (2016): BM3D's thresholding stage, at a falling level."""
    denoiser = _regrouping(partial(threshold_groups, step=4), threshold_stage, every=6)
    return pam_plan(scan, with_options(default_settings(scan, "bm3d"), options), denoiser, start)


def pano(scan: MRIScan, *, start: Tensor | None = None, **options: Any) -> Plan:
    """Qu et al. (2014): ℓ1 on the 3-D Haar spectra of groups found in a guide, at first TV's."""
    denoiser = _regrouping(partial(find_groups, size=8, step=4), soft_threshold_groups, every=12)
    guide = tv_start(scan) if start is None else start
    return pam_plan(scan, with_options(default_settings(scan, "pano"), options), denoiser, guide)


def soft_threshold_groups(noisy: Tensor, groups: Groups) -> Tensor:
    """PANO's step, for an image in units of its noise level."""

    def shrink(spectrum: Tensor) -> tuple[Tensor, Tensor]:
        kept = functional.softshrink(spectrum, 1.0)
        kept[:, 0, 0] = spectrum[:, 0, 0]
        return kept, kept.new_ones(len(kept))

    return filter_groups([noisy], groups, haar_basis(PATCH), shrink)


def _regrouping(
    group: Callable[[Tensor], Groups], shrink: Callable[[Tensor, Groups], Tensor], every: int
) -> Denoiser:
    """A denoiser that keeps its groups for some calls, since finding them is the slow part."""
    calls = count()
    groups: list[Groups] = []

    def apply(images: Tensor, sigmas: Tensor) -> Tensor:
        scaled = images / sigmas
        if next(calls) % every == 0:
            groups[:] = map(group, scaled)
        return sigmas * torch.stack(list(map(shrink, scaled, groups)))

    return by_parts(apply)


def oracle_em(scan: PETScan, truth: Array) -> Result:
    """The paper's EM column, which uses the true image: it stops one step after its best PSNR."""
    started = time.perf_counter()
    modelled = PETScan(
        scan.data,
        scan.scale,
        background=scan.scale * 1e-3,  # the paper's constant c
        shape=scan.shape,
        angles=scan.geometry.angles,
        offsets=scan.geometry.offsets,
    )
    best = -np.inf
    for image in islice(poisson.em(modelled, torch.ones(scan.shape)), 200):
        score = psnr(image, truth)
        if score < best:
            break
        best = score
    last = image.numpy().clip(0, 1)
    row = {"seconds": time.perf_counter() - started, "psnr": psnr(last, truth)}
    return Result(last, as_history([row]), "em-oracle")


def truth_seeing_stop(quality: Sequence[float], when: str) -> float:
    """Oracle stopping: the PSNR where it first "falls" or "rises"; else the last.

    >>> truth_seeing_stop([20, 22, 21.5, 23], "falls"), truth_seeing_stop([20, 22, 23], "rises")
    (21.5, 22)
    """
    sign = {"falls": -1, "rises": 1}[when]
    return next((new for old, new in pairwise(quality) if sign * (new - old) > 0), quality[-1])
