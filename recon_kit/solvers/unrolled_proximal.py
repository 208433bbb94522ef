"""One unrolled solver for all MRI: one coil or many, and a real or a complex image.

Each step is a proximal step on the data, and then a correction by the network. The formulas for
the noise level and the penalty weight are first guesses, which the network's controller corrects.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, fft

from recon_kit.networks.step import StepNetwork
from recon_kit.physics.fourier import PLANE, blur, smooth_phase
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Coils

FACTS = 6  # how many numbers about the scan the controller gets
PASSES = 5  # of conjugate gradients, in each data step
MAX_USEFUL_COILS = 12
MIN_LEVEL = 3e-4


class Problem(NamedTuple):
    """What the solver knows of a batch of scans whose operator has a gain of 1.

    The images peak near 1. They are held as complex numbers, so real ones can share their batch.
    """

    change: Callable[[Tensor, Tensor], Tensor]  # (image, weight) → prox(image, weight) − image
    noise: Tensor
    is_real: Tensor
    coils: Tensor  # how many there are
    known: Tensor  # how well each frequency is measured, from 0 to 1
    strength: Tensor  # how strongly the coils see each pixel


def as_problem(
    operator: Cartesian | Coils, data: Tensor, noise: Tensor, passes: int | Tensor = PASSES
) -> Problem:
    ones = torch.ones(len(data), 1, 1, device=data.device)
    target = operator.adjoint(data)

    def change(image: Tensor, weight: Tensor) -> Tensor:
        image = image.real if operator.real else image
        if isinstance(operator, Cartesian):
            return (operator.prox(data, image, weight, 1) - image).to(data.dtype)
        return operator.solve(target - operator.normal(image), weight, passes).to(data.dtype)

    if isinstance(operator, Cartesian):
        known = (operator.known_spectrum(data)[0] > 0).float()
        coils, strength = ones, torch.ones_like(known)
    else:
        known, strength = operator.density().clamp_max(1), operator.strength
        coils = ones * operator.maps.flatten(2).any(2).sum(1)[:, None, None]
    is_real = torch.full_like(ones, operator.real, dtype=torch.bool)
    return Problem(change, ones * noise, is_real, coils, known.expand_as(strength), strength)


def unrolled_proximal(
    problem: Problem, network: StepNetwork, views: Sequence[int] = (0,)
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each step's image and noise level. The network is averaged over the flips ``views``."""
    noise, is_real = problem.noise, problem.is_real
    rate = problem.known.mean(PLANE, keepdim=True)
    coils = problem.coils.clamp(1, MAX_USEFUL_COILS)
    facts = [_compressed(noise), (rate + 0.01).log() + 1, 2 * is_real.float() - 1, coils.log() - 1]
    # Coils fill in missing samples, and so raise the density by the root of their number.
    density = blur(problem.known, max(problem.known.shape[-2:]) / 40) * coils.clamp_max(9).sqrt()
    density = fft.ifftshift(density.clamp(0.1, 1), PLANE)

    aliasing = 0.08 * (1 - rate) + 0.005
    sigma = progress = torch.hypot(aliasing, noise)
    image = residual = torch.zeros_like(problem.strength, dtype=torch.complex64)
    memory: list[Tensor] = []
    for step in range(network.steps):
        state = [_compressed(sigma.detach()), _compressed(progress)]
        (level, coupling, boost), modulation = network.control(step, [*facts, *state])
        weight = (1.5 * coupling).exp() * (0.15 * (noise / sigma.detach()).clamp_max(3) ** 2 + 0.01)
        change = problem.change(image, weight)
        expected = aliasing * 0.2 ** (step / (network.steps - 1))
        if step:
            # Sparsely sampled frequencies get a longer step, as in approximate message passing.
            spectrum = fft.fft2(change)
            change = fft.ifft2(spectrum * density ** (-0.1 - boost / 8))
            residual = fft.ifft2(spectrum * density.rsqrt())
            progress = (residual.detach().abs().square().mean(PLANE, keepdim=True) / 2).sqrt()
            # A level that followed the residual alone would grow with it, and diverge.
            expected = (2 * expected * progress).sqrt()
        image = image + change
        sigma = level.exp() * (torch.hypot(expected, noise) + MIN_LEVEL)

        # With its slow phase taken out, a complex image looks like the real ones.
        phase = torch.where(is_real, 1, smooth_phase(image))
        seen, seen_residual = (each * (phase.conj() / sigma) for each in (image, residual))
        channels = [seen.real, seen.imag, seen_residual.real, seen_residual.imag]
        channels.append(problem.strength.clamp_max(3) - 1)
        correction, memory = network(channels, modulation, memory, views)
        image = image + sigma * phase * torch.complex(correction[:, 0], correction[:, 1])
        image = torch.complex(image.real, image.imag * ~is_real) * (problem.strength > 0)
        yield image, sigma


def _compressed(level: Tensor) -> Tensor:
    """A level between 0 and 1 as a number of order one."""
    return ((level + MIN_LEVEL).log() + 4.5) / 2
