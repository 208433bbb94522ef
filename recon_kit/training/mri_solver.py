"""The loss of ``auto``'s MRI network: its whole solver runs on scans that the device simulates."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from recon_kit.networks.step import StepNetwork
from recon_kit.physics.batch import total
from recon_kit.physics.fourier import PLANE, blur, fourier
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Coils
from recon_kit.physics.operator import conjugate_gradients
from recon_kit.solvers.unrolled_proximal import PASSES, Problem, as_problem, unrolled_proximal
from recon_kit.training.denoising import decibels
from recon_kit.training.mri_examples import random_maps, random_mask, random_objects
from recon_kit.training.patches import Pool
from recon_kit.training.sampling import ZOOMS, Draw, ImageBank
from recon_kit.training.step import DeviceLoss

# Each kind of batch: its side as a multiple of the patch's, its coils, and its weight. A solver
# that was trained at one small size can diverge at the full size.
SIZES = ((0.5, 6, 1), (1, 8, 5), (1, 14, 1), (1.5, 8, 2), (2, 8, 1))
MASKS_PER_SCAN = 60  # This many are prepared for each place in a batch.
EARLIER_WEIGHT = 0.1  # The earlier steps count a little, which keeps the solver's path stable.
FLOOR = 2e-6


class Scans(NamedTuple):
    problem: Problem
    truth: Tensor
    last_step: Callable[[Tensor], Tensor]


def mri_solver_loss(pool: Pool, batch: int, side: int, device: torch.device) -> DeviceLoss:
    """Of each batch, 30% are real images with one coil, 20% complex ones, and half have coils."""
    bank = ImageBank(pool, device, ZOOMS)

    @cache
    def patterns(side: int, count: int, has_coils: bool) -> Tensor:
        rng = np.random.default_rng(side)
        masks = [random_mask(side, rng, has_coils) for _ in range(MASKS_PER_SCAN * count)]
        return torch.from_numpy(np.stack(masks)).to(device)

    variants = []
    for zoom, coils, weight in SIZES:
        size = max(round(zoom * side), 16)
        real, complex_, with_coils = (
            Draw(max(round(share * batch / zoom**2), 1), size, device) for share in (0.3, 0.2, 0.5)
        )
        simulations = [
            partial(_one_coil, bank, real, patterns(size, with_coils.count, False), True),
            partial(_one_coil, bank, complex_, patterns(size, with_coils.count, False), False),
            partial(_many_coils, bank, with_coils, patterns(size, with_coils.count, True), coils),
        ]
        variants += weight * [partial(_loss, simulations)]
    return DeviceLoss(variants)


def _loss(simulations: list[Any], network: nn.Module) -> Tensor:
    assert isinstance(network, StepNetwork)
    with torch.no_grad():
        groups: list[Scans] = [simulate() for simulate in simulations]
    sizes, truth = [len(each.truth) for each in groups], torch.cat([each.truth for each in groups])

    def change(image: Tensor, weight: Tensor) -> Tensor:
        parts = zip(groups, image.split(sizes), weight.split(sizes), strict=True)
        return torch.cat([each.problem.change(*given) for each, *given in parts])

    facts = zip(*(each.problem[1:] for each in groups), strict=True)
    steps = unrolled_proximal(Problem(change, *map(torch.cat, facts)), network)
    *earlier, last = (image for image, _ in steps)
    parts = zip(groups, last.split(sizes), strict=True)
    result = torch.cat([each.last_step(image) for each, image in parts])
    on_the_way = decibels((torch.stack(earlier) - truth).flatten(0, 1), FLOOR)
    return torch.lerp(decibels(result - truth, FLOOR), on_the_way, EARLIER_WEIGHT)


def _one_coil(bank: ImageBank, draw: Draw, patterns: Tensor, is_real: bool) -> Scans:
    truth = random_objects(bank, draw, draw.chance(float(is_real)))
    operator = Cartesian(_some_of(patterns, draw), is_real)
    noise = draw.log_uniform(1e-3, 0.2) * draw.chance(0.55 if is_real else 0.85) + 1e-5
    clean = fourier(truth)
    data = operator.sampled * (clean + noise * _white(clean))
    if not is_real:  # The measured noise then includes some of the finest detail.
        outer = clean[:, : max(draw.side // 8, 1)].abs().square().mean(PLANE, keepdim=True).sqrt()
        noise = torch.hypot(noise, outer * draw.uniform(0, 0.4) * draw.chance(0.5))
    noise = noise * draw.normal(0.03 if is_real else 0.1).exp()

    def last_step(image: Tensor) -> Tensor:
        return operator.fit_to_noise(data, image, noise).to(image.dtype)

    return Scans(as_problem(operator, data, noise), truth, last_step)


def _many_coils(bank: ImageBank, draw: Draw, patterns: Tensor, coils: int) -> Scans:
    """The maps that the solver gets are inexact, and often zero in the air, as ESPIRiT's are."""
    is_real = draw.chance(0.15)
    truth = random_objects(bank, draw, is_real)
    body = blur((blur(truth.abs(), 1.5) > 0.06).float(), 6) > draw.uniform(0.005, 0.15)
    support = body | draw.chance(0.4) | (total(body) < draw.side)
    shading = draw.uniform(0, 0.7) ** 3 * draw.field(draw.side / 8, draw.side / 3).real
    gain = shading.exp() * total(support) / total(support * shading.exp())
    maps = random_maps(draw, coils) * gain[:, None]

    each = replace(draw, count=draw.count * coils)
    error = each.field(draw.side / 60, draw.side / 10).view(maps.shape)
    error = error * (draw.uniform(0, 0.16) ** 2 * draw.chance(0.75))[:, None]
    data = fourier((maps + error * (maps.abs() + 0.1 * (maps != 0))) * truth[:, None])
    # Motion and flow change each line a little.
    jitter = _white(truth[:, :1]) * draw.chance(0.25) * draw.uniform(0, 0.12) ** 2
    data = data * (1 + torch.where(draw.chance(0.5), jitter, jitter.mT))[:, None]
    noise = torch.where(
        draw.chance(0.65), draw.log_uniform(3e-3, 0.035), draw.log_uniform(1e-4, 0.2)
    )
    sampling = Cartesian(_some_of(patterns, draw)[:, None])
    data = sampling.sampled * (data + noise[:, None] * _white(data))
    operator = Coils(sampling, maps * support[:, None], tuple(data.shape[1:]))

    def constrained(image: Tensor) -> Tensor:
        return torch.complex(image.real, image.imag * ~is_real)

    def normal(image: Tensor) -> Tensor:
        return constrained(operator.normal(image))

    target = constrained(operator.adjoint(data))
    problem = as_problem(operator, data, noise * draw.normal(0.1).exp())._replace(
        change=lambda image, weight: _DataStep.apply(image, weight, target, normal),
        is_real=is_real,
    )
    return Scans(problem, truth * support, lambda image: image)


class _DataStep(torch.autograd.Function):
    """(AᴴA + weight)⁻¹·(target − AᴴA·image). Its gradient is one more solve, and stores no pass."""

    @staticmethod
    def forward(ctx: Any, image: Tensor, weight: Tensor, target: Tensor, normal: Any) -> Tensor:
        ctx.normal = normal
        change = _solve(normal, weight, target - normal(image))
        ctx.save_for_backward(change, weight)
        return change

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None]:
        change, weight = ctx.saved_tensors
        solved = _solve(ctx.normal, weight, gradients[0].resolve_conj())
        return -ctx.normal(solved), -total((solved.conj() * change).real), None, None


def _solve(normal: Callable[[Tensor], Tensor], weight: Tensor, target: Tensor) -> Tensor:
    return conjugate_gradients(lambda image: normal(image) + weight * image, target, PASSES)


def _some_of(patterns: Tensor, draw: Draw) -> Tensor:
    return patterns[torch.randint(len(patterns), (draw.count,), device=draw.device)]


def _white(like: Tensor) -> Tensor:
    """Complex noise with unit variance in each part."""
    return 2**0.5 * torch.randn_like(like)
