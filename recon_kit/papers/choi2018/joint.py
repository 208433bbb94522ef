"""``reconstruct_joint``: Choi et al.'s models and their rivals, with a channel for each scan."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from recon_kit.arrays import Array, check_count, check_number
from recon_kit.devices import choose_device
from recon_kit.methods.augmentation import dithered, flipped_and_shifted
from recon_kit.methods.auto import unrolled
from recon_kit.methods.baselines import tv_weight
from recon_kit.methods.denoisers import as_denoiser
from recon_kit.methods.driver import Iterate, Plan, drive, unannotated, unless_blank
from recon_kit.methods.result import Result
from recon_kit.methods.rules import (
    MIN_COUPLING,
    PamRule,
    Settings,
    default_settings,
    density_gain,
    relative_noise,
)
from recon_kit.physics.fourier import smooth_phase
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.pet.scan import PETScan, de_pierro
from recon_kit.physics.scan import DataStep, Scan, stack
from recon_kit.priors import frames
from recon_kit.priors.frames import analyse, shared_energy, synthesise
from recon_kit.solvers.pam import (
    Denoiser,
    Penalties,
    State,
    Threshold,
    frame_cutoff,
    pam,
    threshold_price,
)
from recon_kit.solvers.plug_and_play import falling_level, falling_steps, running_mean

ITERATIONS = {"qpls": 120, "analysis": 40, "janal": 40, "jsddtf-mwcnn": 18}
COUPLED = ("janal", "jstf", "jsddtf", "jsddtf-mwcnn")
SEPARATE = ("analysis", "ddtf")
WEIGHTED_AS_TV = ("analysis", "janal", "qpls")  # The other methods run in PAM.

MOMENTUM = 0.6
SHARED_FIRST_LEVEL = 0.6  # No coupled scan starts below this share of the highest first level.
START_STEPS = 3  # of Eq. 15
# With MWCNN: the networks' share of the priors' pull, and the unrolled image's share of that.
NETWORK_SHARE, UNROLLED_SHARE = 0.6, 0.5

# Plain mode. The first three values of λ, and PAM's limit and tolerance, are the released code's.
PLAIN_LAMBDA = {"jsddtf": 3e-3, "jstf": 1.5e-4, "janal": 2e-3}
PLAIN_LAMBDA |= {"ddtf": 1e-3, "analysis": 5e-4, "qpls": 7e-4}
PLAIN_ITERATIONS, TOLERANCE = 1000, 1e-4
PET_PASSES, MRI_PASSES = 2, 4  # steps on Eq. 16 in each iteration
BREGMAN_PENALTY = 0.05
OUT_OF_ITERATIONS = 1  # a status of SciPy's L-BFGS-B


def reconstruct_joint(
    pet_scan: PETScan,
    mri_scan: Scan,
    method: str = "jsddtf",
    *,
    coupling: float | None = None,
    smoothing: float | None = None,
    iterations: int | None = None,
    plain: bool = False,
    lam: float | tuple[float, float] | None = None,
    bound: float | None = None,
    factors: dict[str, float] | None = None,
    device: str | torch.device | None = None,
) -> tuple[Result, Result]:
    """The PET result and the MRI result, of two registered scans with one image shape.

    It minimises both scans' costs plus a prior that favours edges in the same places. Each image is
    (rows, cols), in its scan's units. docs/methods.md describes the methods.

    Args:
        method: "jsddtf", "jstf", "jsddtf-mwcnn", "janal" or "qpls"; or without coupling, "ddtf"
            or "analysis".
        coupling: From 0 (separate reconstructions) to 1 (the default).
        smoothing: Scales the prior on PET.
        factors: Replaces the method's "pet_weight", "mri_weight", "pet_level" or "mri_level".
        plain: Runs the model and the solver as Choi et al. print them, until they converge.
        lam: The λ of plain mode. "ddtf" and "analysis" also take one for each scan.
        bound: In plain mode, both images lie between 0 and this value, which is 1 in the paper.
    """
    given: dict[str, Any]
    given = {"coupling": coupling, "iterations": iterations, "plain": plain or None, "lam": lam}
    given |= {"smoothing": smoothing, "factors": factors, "bound": bound}
    settings = {name: value for name, value in given.items() if value is not None}
    _check_settings(method, settings)
    steps = iterations or (PLAIN_ITERATIONS if plain else ITERATIONS.get(method, 36))
    started = time.perf_counter()
    with torch.no_grad():
        pair = Pair(pet_scan, mri_scan, choose_device(device), bound)
        pet, mri = pair.given

        def as_batch(channels: Tensor) -> Tensor:
            activity, anatomy = pair.images(channels)
            return torch.cat([activity.relu(), anatomy])

        def cost(images: Tensor) -> Tensor:
            return torch.cat([pet.cost(images[:1].real), mri.cost(images[1:])])

        iterates = _iterates(pair, method, steps, settings)
        plan = Plan(((as_batch(channels), notes) for channels, notes in iterates), steps)
        unit = torch.cat(list(map(unless_blank, pair.units, (pet.measured, mri.measured))))
        images, histories = drive(plan, unit, cost, started)
        final = pet.result(images[:1].real), mri.result(images[1:])
    first, second = (
        Result(image[0].cpu().numpy().copy(), history, method, dict(settings))
        for image, history in zip(final, histories, strict=True)
    )
    return first, second


def _check_settings(method: str, settings: dict[str, Any]) -> None:
    if not isinstance(method, str) or method not in RULES:
        raise ValueError(f"Unknown joint method {method!r}. Choose from: {', '.join(RULES)}.")
    check_count(settings.get("iterations", 1), "iterations")
    for name in ("bound", "smoothing"):
        check_number(settings.get(name, 1), name, positive=True)
    lam = settings.get("lam", 1)
    is_pair = method in SEPARATE and isinstance(lam, tuple | list) and len(lam) == 2
    for each in lam if is_pair else [lam]:
        check_number(each, "lam", positive=True)
    for name, factor in settings.get("factors", {}).items():
        if name not in FACTORS:
            raise ValueError(f"Unknown factor {name!r}. Choose from: {', '.join(FACTORS)}.")
        check_number(factor, name, positive=True)
    if check_number(settings.get("coupling", 1), "coupling") > 1:
        raise ValueError(f"coupling must be from 0 to 1, not {settings['coupling']!r}.")
    if "coupling" in settings and method not in COUPLED:
        raise ValueError(f"coupling is for {', '.join(COUPLED)}, not {method!r}.")
    if "plain" in settings and settings.keys() & {"coupling", "smoothing", "factors"}:
        raise ValueError("Plain mode takes lam, and neither coupling nor smoothing nor factors.")
    if "plain" in settings and method not in PLAIN_LAMBDA:
        raise ValueError(f"Plain mode is for {', '.join(PLAIN_LAMBDA)}, not {method!r}.")
    if "lam" in settings and "plain" not in settings:
        raise ValueError("lam needs plain=True. By default the threshold is set from the noise.")
    if "bound" in settings and "plain" not in settings:
        raise ValueError("bound needs plain=True.")


class Pair:
    """Both scans, stacked and scaled to a peak near 1, or to a ``bound`` of 1.

    Channel 0 is PET. A complex MR image takes two channels, once its smooth phase is removed.
    """

    def __init__(self, pet: Any, mri: Any, device: torch.device, bound: float | None) -> None:
        _check_scans(pet, mri)
        if bound and not (mri.real and mri.operator.exact):
            raise ValueError("bound needs a real MR image, from one coil on the Cartesian grid.")
        if mri.calibrated().shape == mri.shape:  # otherwise its grid would not match PET's
            mri = mri.calibrated()
        self.given = [stack([scan], device) for scan in (pet, mri)]
        self.is_bounded = bound is not None
        self.units = [
            torch.full((1, 1, 1), float(bound), device=device) if bound else scan.peak()
            for scan in self.given
        ]
        self.pet, self.mri = map(lambda scan, unit: scan.rescaled(unit), self.given, self.units)
        self.zero_filled = self.mri.first_image()
        self.phase = None if mri.real else smooth_phase(self.zero_filled)

    def start(self) -> Tensor:
        return self.channels(self.pet.first_image(), self.zero_filled)

    def channels(self, pet: Tensor, mri: Tensor) -> Tensor:
        if self.phase is None:
            return torch.cat([pet, mri])
        aligned = mri * self.phase.conj()
        return torch.cat([pet, aligned.real, aligned.imag])

    def images(self, channels: Tensor) -> tuple[Tensor, Tensor]:
        if self.phase is None:
            return channels[:1], channels[1:]
        return channels[:1], self.phase * torch.complex(channels[1:2], channels[2:])

    def weights(self, pet: Any, mri: Any) -> Tensor:
        """One number for each scan, as (channels, 1, 1)."""
        values = [float(pet), *[float(mri)] * (1 if self.phase is None else 2)]
        return torch.tensor(values, device=self.zero_filled.device)[:, None, None]


def _check_scans(pet: Any, mri: Any) -> None:
    for scan in (pet, mri):
        if not isinstance(scan, Scan):
            raise TypeError(f"reconstruct_joint needs two scans, not {type(scan).__name__}.")
    if any(isinstance(pet, kind) and isinstance(mri, kind) for kind in (PETScan, GaussianScan)):
        raise ValueError(
            f"{pet!r} and {mri!r} are of the same kind. Give one PET scan and one MRI scan."
        )
    if not (isinstance(pet, PETScan) and isinstance(mri, GaussianScan)):
        raise ValueError(f"Give a PET scan first and k-space second, not {pet!r} and {mri!r}.")
    if pet.shape != mri.shape:
        raise ValueError(
            f"The PET image is {pet.shape} and the MR image {mri.shape}, but they must share their"
            f" pixels. If they cover one field of view, give PETScan shape={mri.shape}."
        )


@dataclass(frozen=True)
class Factors:
    """Four factors on the settings for one scan, tuned on two validation pairs.

    In PAM, ``weight`` scales μ and ``level`` the threshold. In split Bregman they scale λ and the
    threshold that sets the pace. For QPLS the levels are its edge size and its smoothing.
    """

    pet_weight: float
    mri_weight: float
    pet_level: float
    mri_level: float


FACTORS = tuple(Factors.__annotations__)
RULES = {
    "analysis": Factors(pet_weight=0.219, mri_weight=0.156, pet_level=1, mri_level=4.1),
    "janal": Factors(pet_weight=0.78, mri_weight=1.4, pet_level=4, mri_level=4),
    "qpls": Factors(pet_weight=0.5, mri_weight=0.25, pet_level=1, mri_level=1.6),
    "ddtf": Factors(pet_weight=1, mri_weight=0.5, pet_level=0.8, mri_level=0.625),
    "jstf": Factors(pet_weight=2.0, mri_weight=0.152, pet_level=0.8, mri_level=0.625),
    "jsddtf": Factors(pet_weight=1.6, mri_weight=0.391, pet_level=1, mri_level=0.625),
    "jsddtf-mwcnn": Factors(pet_weight=1, mri_weight=0.5, pet_level=1, mri_level=0.625),
}


def _iterates(pair: Pair, method: str, steps: int, settings: dict[str, Any]) -> Iterator[Iterate]:
    if "plain" in settings:
        lam = np.broadcast_to(settings.get("lam", PLAIN_LAMBDA[method]), 2)
        return plain_model(pair, method, pair.weights(*lam), steps)
    coupling = float(settings.get("coupling", method in COUPLED))
    rule = _rule(pair, method, float(settings.get("smoothing", 1)), settings.get("factors", {}))
    if method not in WEIGHTED_AS_TV:
        return sparse_model(pair, method, rule, coupling, steps)
    pet_weight, mri_weight = tv_weight(pair.pet), tv_weight(pair.mri)
    weight = pair.weights(pet_weight * rule.pet_weight, mri_weight * rule.mri_weight)
    if method == "qpls":
        return qpls(pair, pair.start(), weight, rule, steps)
    threshold = pair.weights(0.01 * rule.pet_level, 0.01 * rule.mri_level)
    grouped = coupling if method == "janal" else None
    images = framelet_bregman(pair.start(), _data_steps(pair), weight, threshold, grouped)
    return unannotated(images)


def _rule(pair: Pair, method: str, smoothing: float, factors: dict[str, float]) -> Factors:
    rule = replace(RULES[method], **factors)
    rule = replace(rule, pet_weight=rule.pet_weight * smoothing)
    if method in WEIGHTED_AS_TV:
        return replace(rule, mri_weight=rule.mri_weight * float(density_gain(pair.mri, 2.5)))
    if not pair.mri.operator.exact:  # unfolding amplifies noise, which a low threshold keeps
        rule = replace(rule, mri_weight=1, mri_level=1.2)
    else:
        gain = float(density_gain(pair.mri, 1.4))
        rule = replace(rule, mri_weight=rule.mri_weight * gain, mri_level=rule.mri_level * gain)
    return replace(rule, pet_level=rule.pet_level * smoothing**0.5)


def _mri_settings(scan: Scan) -> Settings:
    """The frame's settings without a dual variable, which the joint model does not have."""
    rule = PamRule.of("ddtf", "operator")
    if scan.operator.exact:
        rule = replace(rule, coupling=0.124, min_coupling=MIN_COUPLING)
    return rule.settings(scan)


def sparse_model(
    pair: Pair, method: str, rule: Factors, coupling: float, iterations: int
) -> Iterator[Iterate]:
    """Eq. 10 or 11 as ``pam`` runs by default: with a falling level, momentum and averaging."""
    pet, mri = default_settings(pair.pet, "ddtf"), _mri_settings(pair.mri)
    pull = pair.weights(pet.mu * rule.pet_weight, mri.mu * rule.mri_weight)
    last = pair.weights(pet.level, mri.level) * pair.weights(rule.pet_level, rule.mri_level) / 255
    first = last.clamp_min(pair.weights(pet.first_level, mri.first_level) / 255)
    # A low threshold on one scan would keep the other's coefficients too, and so its aliasing.
    first = first.clamp_min(SHARED_FIRST_LEVEL * coupling * first.max())
    has_network = method == "jsddtf-mwcnn"
    share = NETWORK_SHARE if has_network else 0.0
    beta = math.inf if method == "jstf" else 5e-5
    weights = Penalties(share * pull, (1 - share) * pull, 1e-4, beta, 5e-5)
    descent = falling_steps(iterations)

    def schedule(k: int, _image: Tensor) -> tuple[Tensor, Tensor]:
        level = falling_level(first, last, k, descent)
        # A sum of two energies needs a higher bar than one.
        lam = threshold_price(pet.threshold * level, weights.mu) * (1 + coupling / 2)
        return lam, level

    start, denoiser = _networks(pair) if has_network else (pair.start(), None)
    threshold = partial(frames.joint_threshold, coupling=coupling)
    filters = _first_filters(start, weights, schedule(0, start)[0], coupling)
    step = _data_steps(pair)
    mean = running_mean(descent)
    for state in pam(start, step, filters, denoiser, weights, schedule, MOMENTUM, threshold):
        yield mean(state.anchor), {}


def plain_model(pair: Pair, method: str, lam: Tensor, iterations: int) -> Iterator[Iterate]:
    """One of the paper's six models, with its weights, its start and its solver."""
    em = em_start(pair.pet) if pair.is_bounded else pair.pet.initial()
    start = pair.channels(
        torch.from_numpy(em).to(lam.device).view(1, *pair.pet.shape), pair.zero_filled
    )
    if method == "qpls":
        return qpls(pair, start, lam, RULES["qpls"], iterations)
    if method not in WEIGHTED_AS_TV:
        return _until_settled(pair, start, algorithm_1(pair, start, method, lam))
    grouped = 1.0 if method == "janal" else None
    images = framelet_bregman(start, _plain_steps(pair), lam, lam / BREGMAN_PENALTY, grouped)
    return _until_settled(pair, start, unannotated(images))


def em_start(scan: Any) -> Array:
    """The released code's first PET image, in [0, 1]: 100 iterations of EM from ones."""
    ones = np.ones(scan.shape, np.float32)
    return scan.prox(ones, 0.0, ones, passes=100).clip(0, 1)


def _until_settled(pair: Pair, start: Tensor, iterates: Iterator[Iterate]) -> Iterator[Iterate]:
    previous = start
    for channels, notes in iterates:
        yield channels, notes | {"converged": _has_settled(pair, channels, previous)}
        previous = channels


def _has_settled(pair: Pair, channels: Tensor, previous: Tensor) -> Tensor:
    """The released JSTF's rule: the two images' relative changes sum to less than the tolerance."""
    pet, mri = (
        (new - old).norm() / new.norm().clamp_min(1e-30)
        for new, old in zip(pair.images(channels), pair.images(previous), strict=True)
    )
    return pet + mri < TOLERANCE


def algorithm_1(pair: Pair, start: Tensor, method: str, lam: Tensor) -> Iterator[Iterate]:
    """PAM on Eq. 10, on Eq. 11, or on Eq. 28 and 29."""
    beta, coupling = math.inf if method == "jstf" else 5e-5, float(method in COUPLED)
    weights = Penalties(0.0, pair.weights(0.05, 1), 1e-3, beta, 5e-5)
    # The λ of ``pam`` goes with patch coefficients, as in Eq. 20. That of Eq. 10 goes with the
    # framelets' own, which are smaller by the filters' width of 5.
    price = lam * 5**2 if method == "jstf" else lam
    filters, step = _first_filters(start, weights, price, coupling), _plain_steps(pair)
    threshold: Threshold = frames.joint_threshold if coupling else frames.hard_threshold_
    for state in pam(start, step, filters, None, weights, lambda *_: (price, price), 0, threshold):
        yield state.u, {"objective": joint_objective(pair, state, weights)} if coupling else {}


def joint_objective(pair: Pair, state: State, weights: Penalties) -> Tensor:
    """Eq. 10 or 11."""
    assert state.filters is not None and state.v is not None
    pet, mri = pair.images(state.u)
    gap = frames.analyse(state.u, state.filters).sub_(state.v).square_().sum(1)
    used = state.v[:, 1:].abs().sum(0).sign_().sum() / state.filters.shape[-1] ** 2
    fit = pair.pet.cost(pet) + pair.mri.cost(mri)
    return fit + (weights.mu / 2 * gap).sum() + state.lam[0, 0] * used


def _plain_steps(pair: Pair) -> DataStep:
    """Eq. 16: a few steps for each scan, of which none can raise the objective."""
    pet, mri = pair.pet, pair.mri
    ((columns, system),) = pet.ordered_subsets(1)
    # A large background slows EM down. So as much of it as possible counts as uniform activity,
    # which is taken off again after each step (Fessler and Hero 1995).
    uniform = pet.gain * system.forward(torch.ones_like(system.sensitivity))
    shift = torch.where(uniform > 0, pet.background_counts / uniform, math.inf).min()
    top = 1 if pair.is_bounded else math.inf

    def step(anchor: Tensor, weight: float | Tensor, start: Tensor) -> Tensor:
        assert isinstance(weight, Tensor)
        (pet_anchor, mri_anchor), (u1, u2) = pair.images(anchor), pair.images(start)
        for _ in range(PET_PASSES):
            ratios = pet.ratios(u1, columns, system)
            u1 = de_pierro(u1 + shift, ratios, system.sensitivity, pet_anchor + shift, weight[:1])
            u1 = (u1 - shift).clamp(0, top)
        if not pair.is_bounded:
            return pair.channels(u1, mri.data_step()(mri_anchor, weight[1:2], u2))
        for _ in range(MRI_PASSES):
            slope = mri.adjoint(mri.forward(u2) - mri.measured) + weight[1] * (u2 - mri_anchor)
            u2 = (u2 - slope / (1 + weight[1])).clamp(0, top)
        return pair.channels(u1, u2)

    return step


def _first_filters(start: Tensor, weights: Penalties, lam: Tensor, coupling: float) -> Tensor:
    """Cubic framelets for a fixed frame; else Eq. 15, from the DCT."""
    if weights.beta == math.inf:
        return frames.spline_filters(4).to(start.device)
    filters = frames.dct_filters().to(start.device)
    cutoff = frame_cutoff(lam, weights.mu, filters)
    for _ in range(START_STEPS):
        v = frames.joint_threshold(frames.analyse(start, filters), cutoff, coupling)
        filters = frames.update_filters(start, v, filters, weights.beta / weights.mu)
    return filters


def _data_steps(pair: Pair) -> DataStep:
    """Eq. 16: the likelihoods are separate, so each scan takes its own step."""
    pet_step, mri_step = pair.pet.data_step(), pair.mri.data_step()
    # More counts resolve finer detail, which PET's step recovers slowly.
    passes = int((1 / relative_noise(pair.pet)).clamp(1, 4).round())

    def step(anchor: Tensor, weight: float | Tensor, start: Tensor) -> Tensor:
        assert isinstance(weight, Tensor)
        (pet, mri), (pet_start, mri_start) = pair.images(anchor), pair.images(start)
        for _ in range(passes):
            pet_start = pet_step(pet, weight[:1], pet_start)
        return pair.channels(pet_start, mri_step(mri, weight[1:2], mri_start))

    return step


def _networks(pair: Pair) -> tuple[Tensor, Denoiser]:
    """``unrolled``'s image of each scan, and a denoiser that leans towards it."""
    plans = (unrolled(scan) for scan in (pair.pet, pair.mri))
    alone = pair.channels(*(plan.last_image() for plan in plans))
    mwcnn = flipped_and_shifted(as_denoiser("mwcnn", alone.device))
    mwcnn = dithered(mwcnn, pair.weights(0, pair.mri.noise_level()), 0.7)
    return alone, lambda u, sigma: mwcnn(u, sigma).lerp(alone, UNROLLED_SHARE)


def parallel_level_sets(channels: Tensor, edge: float, smoothing: float) -> Tensor:
    """edge·Σ √(1 + |a|²|b|² − ⟨a, b⟩² + smoothing²·(|a|² + |b|²)), with a, b = gradients / edge."""
    gradients = torch.stack([channels.roll(-1, axis) - channels for axis in (-2, -1)]) / edge
    a, b = gradients[:, :1], gradients[:, 1:]
    cross = (a[0] * b[1] - a[1] * b[0]).square().sum(0)  # Lagrange's identity
    return edge * (1 + cross + smoothing**2 * gradients.square().sum((0, 1))).sqrt().sum()


def qpls(
    pair: Pair, start: Tensor, weight: Tensor, rule: Factors, iterations: int
) -> Iterator[Iterate]:
    """Ehrhardt et al. (2015): minimise each scan's cost / ``weight``, plus parallel level sets.

    Only the last image is yielded.
    """
    edge, smoothing = 0.03 * rule.pet_level, rule.mri_level
    # The curvature of PET's cost is far above MRI's, and falls with the uptake. Without a scale for
    # each variable, the steps that suit PET would leave the MR image almost unchanged.
    scale = torch.cat([0.35 * (start[:1] + 0.1).sqrt(), torch.ones_like(start[1:])])

    def tensor(flat: Array) -> Tensor:
        scaled = torch.from_numpy(flat.astype(np.float32)).reshape(start.shape)
        return scale * scaled.to(start.device)

    def value_and_gradient(flat: Array) -> tuple[float, Array]:
        u = tensor(flat)
        pet, mri = pair.images(u)
        fit = pair.pet.cost(pet) / weight[0] + pair.mri.cost(mri) / weight[1]
        data_gradient = pair.channels(
            pair.pet.adjoint(1 - pair.pet.measured / pair.pet.mean_counts(pet)),
            pair.mri.adjoint(pair.mri.forward(mri) - pair.mri.measured),
        )
        with torch.enable_grad():
            prior = parallel_level_sets(u.requires_grad_(), edge, smoothing)
            (prior_gradient,) = torch.autograd.grad(prior, u)
        gradient = scale * (data_gradient / weight + prior_gradient)
        return fit.item() + prior.item(), gradient.flatten().cpu().numpy().astype(float)

    lowest = torch.full_like(start, 0 if pair.is_bounded else -math.inf)
    lowest[0] = 1e-5  # at 0, a ray with counts and no background has an infinite gradient
    highest = torch.full_like(start, 1 if pair.is_bounded else math.inf)
    first, low, high = (
        (each / scale).flatten().cpu().numpy().astype(float) for each in (start, lowest, highest)
    )
    previous, settled = start, []

    def stop_once_settled(flat: Array) -> None:
        nonlocal previous
        settled.append(bool(_has_settled(pair, tensor(flat), previous)))
        previous = tensor(flat)
        if sum(settled[-3:]) == 3:  # A single short step may only be a poor line search.
            raise StopIteration

    found = minimize(
        value_and_gradient,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(low, high),
        callback=stop_once_settled,
        options={"maxiter": iterations, "maxcor": 5},
    )
    # It also ends if no step lowers the objective any more, as far as float32 can tell.
    notes = {"steps": found.nit, "converged": found.status != OUT_OF_ITERATIONS}
    yield tensor(found.x), {name: torch.tensor(x, device=start.device) for name, x in notes.items()}


def framelet_bregman(
    start: Tensor, data_step: DataStep, weight: Tensor, threshold: Tensor, coupling: float | None
) -> Iterator[Tensor]:
    """Split Bregman on Φ(u) + weight·‖Wu‖, with cubic framelets.

    With a ``coupling`` it is the 2,1-norm of Eq. 12, in which all high-pass bands of both images
    are one group at each pixel. Without one it is the 1-norm of Eq. 26 and 27.
    """
    u, dual, filters = start, start.new_zeros(()), frames.spline_filters(4).to(start)
    while True:
        shifted = analyse(u, filters).add_(dual)
        energy = (shifted / threshold[:, None]).square_()
        if coupling is None:
            energy = shared_energy(energy, 0)
        else:
            energy = shared_energy(energy[:, 1:].sum(1, keepdim=True), coupling)
        dual = shifted / energy.sqrt_().clamp_min_(1)  # the part that soft thresholding removes
        dual[:, 0] = 0
        u = data_step(synthesise(shifted.sub_(dual, alpha=2), filters), weight / threshold, u)
        yield u
