"""A fixed number of data steps and network steps, trained together from end to end.

Each solver takes a batch of scans whose images peak near 1. The formulas for step sizes and noise
levels are only first guesses, which the network's controller corrects.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from recon_kit.networks.mwcnn import StepNetwork
from recon_kit.physics.batch import total
from recon_kit.physics.fourier import PLANE, blur, inverse_fourier, smooth_phase
from recon_kit.physics.gaussian import GaussianScan
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Coils
from recon_kit.physics.mri.noise import missing_signal, sampling_density
from recon_kit.physics.pet.fbp import mean_over_rays, ramp_filter
from recon_kit.physics.pet.scan import PETScan
from recon_kit.solvers.plug_and_play import falling_level

CONDITIONS = {"auto-mri": 5, "auto-pet": 2}  # how many numbers about the scan each network gets
SMOOTHING_RADII = (0.7, 1.5)
# With coils. Chosen on simulated scans of validation images.
STILL_MISSING = 0.6  # the share of the missing signal that unfolding does not recover
UNFOLDING_WEIGHT, MIN_WEIGHT, UNFOLDING_PASSES = 0.15, 0.01, 8

FACTS = 6  # how many numbers about the scan the controller gets
MIN_PASSES, MAX_PASSES = 6, 32  # of conjugate gradients, in each data step
QUIET = 0.003  # Below this noise level, the passes rise.
# These are near the values that are best for plug-and-play with coils.
FIRST_LEVEL, LEVEL_OVER_NOISE, LEAST_LAST_LEVEL = 0.16, 2.2, 0.004
COUPLING, MOMENTUM, DUAL = 0.8, 0.32, 0.7
MAX_CORRECTION = 10  # in units of the level, which limits the error on scans unlike those trained
MAX_USEFUL_COILS = 12
MIN_LEVEL = 3e-4


def unrolled_mri(
    scan: GaussianScan, network: StepNetwork, views: Sequence[int] = (0,)
) -> Iterator[Tensor]:
    """Yield each step's image: the k-space residual is added, then the network's correction.

    The network is averaged over the flips in ``views``. Coils and other trajectories are made to
    look like the one coil that trained it.
    """
    coverage, spectrum = scan.operator.known_spectrum(scan.measured)
    has_coils = not scan.operator.exact
    known = coverage if has_coils else (coverage > 0).float()
    pixels = scan.shape[0] * scan.shape[1]
    density = sampling_density(known)
    noise = scan.noise_level()
    rate = total(known) / pixels
    missing = missing_signal(spectrum, density) * (STILL_MISSING if has_coils else 1)
    conditioning = [_compressed(noise), _compressed(missing), (rate + 0.01).log() + 1]
    conditioning.append(torch.full_like(rate, 1 if scan.real else -1))

    image = inverse_fourier(spectrum)
    residual = torch.zeros_like(spectrum)
    memory: list[Tensor] = []
    for step in range(network.steps):
        misfit = (
            total(torch.view_as_real(residual.detach()).square().sum(-1)) / total(known)
        ).sqrt()
        (level, gain, boost), modulation = network.control(
            step, [*conditioning, _compressed(misfit)]
        )
        sigma = level.exp() * torch.hypot(missing * 0.25 ** (step / (network.steps - 1)), noise)
        if has_coils:  # what a gradient step misses: unfolding by the coils
            weight = UNFOLDING_WEIGHT * (noise / sigma) ** 2 + MIN_WEIGHT
            image = scan.prox(image, weight, passes=UNFOLDING_PASSES) - inverse_fourier(residual)
        # Sparsely sampled frequencies get a longer step, as in approximate message passing.
        image = image + inverse_fourier(residual * (1 + gain / 2) * density ** (-boost / 2 - 0.25))
        residual_image = inverse_fourier(residual / density)

        # With its slow phase taken out, a complex image looks like the real ones.
        unit = sigma if scan.real else sigma * smooth_phase(image)
        channels = [*_parts(image / unit, scan.real), *_parts(residual_image / unit, scan.real)]
        correction, memory = network(channels, modulation, memory, views)
        if scan.real:
            image = image.real + unit * correction[:, 0]
        else:
            image = image + unit * torch.complex(correction[:, 0], correction[:, 1])
        residual = scan.operator.residual_spectrum(scan.measured, image)
        yield image if step < network.steps - 1 else scan.last_step()(image)


def unrolled_pet(
    scan: PETScan, network: StepNetwork, views: Sequence[int] = (0,)
) -> Iterator[Tensor]:
    """Yield each step's image: the residual's filtered back-projection, then the network."""
    side, angles = max(scan.shape), len(scan.geometry.angles)
    noise = scan.noise_level().clamp(0.01, 30)
    # Above this frequency the angles are too few, and a full step would amplify streaks.
    resolved = 2 * angles / (torch.pi * side)
    conditioning = [noise.log() / 2, torch.full_like(noise, min(resolved, 1) - 0.6)]
    floor = 0.05 * total(scan.measured).clamp_min(1) / scan.measured[0].numel()

    def back_project(sinograms: Tensor) -> Tensor:
        return mean_over_rays(scan.projector, sinograms)

    def sharpen(sinogram: Tensor, cutoff: Tensor) -> Tensor:
        return ramp_filter(sinogram, scan.geometry, lambda f: 1 / (1 + (f / cutoff) ** 2))

    cutoff = (0.06 / noise**0.55).clamp_max(resolved / 2)
    residual = scan.corrected(scan.measured - scan.background_counts)
    image = (torch.pi * side / scan.gain * back_project(sharpen(residual, cutoff))).relu()
    memory: list[Tensor] = []
    for step in range(network.steps):
        (level, gain, width), modulation = network.control(step, conditioning)
        sigma = level.exp() * 0.07 * noise**0.3
        mean = scan.mean_counts(image)
        residual = scan.corrected(scan.measured - mean)
        inverse_deviation = (mean.detach() + floor).rsqrt()  # of each ray
        inverse_deviation = (
            inverse_deviation if scan.factors is None else inverse_deviation * scan.factors
        )
        sinograms = [
            sharpen(residual, (cutoff * width.exp()).clamp_max(resolved)),
            inverse_deviation * sharpen(inverse_deviation * residual, 2 * cutoff),
            inverse_deviation**2 * residual,
            inverse_deviation**2,
        ]
        newton, detail, gradient, information = back_project(torch.stack(sinograms))
        image = image + (0.6 + gain / 3) * torch.pi * side / scan.gain * newton

        # Z-scores: how surely the counts ask for more, at a fine and at a coarse scale.
        spread = (information.detach() / angles).clamp_min(1e-12).sqrt()
        channels = [
            image / sigma,
            torch.asinh(detail / (spread * cutoff.clamp_max(0.2) ** 1.5 * 5)),
            torch.asinh(gradient / (spread * 2)),
            (spread * scan.gain * angles / side * noise).log().clamp(-3, 3),
        ]
        correction, memory = network(channels, modulation, memory, views)
        image = image + sigma * correction[:, 0]
        # Further outputs say where to smooth, which cancels grain better than a sum can.
        gates = correction[:, 1:].unbind(1)
        image = image + sum(
            gate / 2 * (blur(image, radius) - image)
            for gate, radius in zip(gates, SMOOTHING_RADII, strict=False)
        )
        image = image.relu()
        yield image


def _compressed(level: Tensor, floor: float = 1e-3, centre: float = -4) -> Tensor:
    """A level between 0 and 1 as a number of order one."""
    return ((level + floor).log() - centre) / 2


def _parts(image: Tensor, real: bool) -> tuple[Tensor, Tensor]:
    return image.real, torch.zeros_like(image.real) if real else image.imag


class Problem(NamedTuple):
    """What the solver knows of a batch of scans whose operator has a gain of 1.

    The images peak near 1. They are held as complex numbers, so real ones can share their batch.
    """

    change: Callable[[Tensor, Tensor], Tensor]  # (image, weight) → prox(image, weight) − image
    noise: Tensor
    variance: Tensor  # for each pixel, of the noise or of the model's error if that is larger
    is_real: Tensor
    coils: Tensor  # how many there are
    rate: Tensor  # the share of the frequencies that is measured
    strength: Tensor  # how strongly the coils see each pixel


def passes_for(noise: Tensor) -> Tensor:
    """Faint noise allows a small penalty weight, and then conjugate gradients need more passes."""
    return (MIN_PASSES * QUIET / noise).clamp(MIN_PASSES, MAX_PASSES).int().cpu()


def as_problem(
    operator: Cartesian | Coils, data: Tensor, noise: Tensor, passes: int | Tensor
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
    noise, rate = ones * noise, ones * known.mean(PLANE, keepdim=True)
    variance = noise.square().maximum(operator.model_error(data, passes))
    return Problem(change, noise, variance, is_real, coils, rate, strength)


def unrolled_proximal(
    problem: Problem, network: StepNetwork, views: Sequence[int] = (0,)
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each step's image and noise level, for one coil or many.

    It is the plug-and-play loop that ``auto`` runs with a denoiser, so training starts from a good
    solver. One pass of the network, averaged over ``views``, corrects the real and imaginary parts.
    """
    compressed = partial(_compressed, floor=MIN_LEVEL, centre=-4.5)
    noise, is_real = problem.noise, problem.is_real
    coils = problem.coils.clamp(1, MAX_USEFUL_COILS)
    facts = [compressed(noise), (problem.rate + 0.01).log() + 1, 2 * is_real.float() - 1]
    facts.append(coils.log() - 1)
    last = ((LEVEL_OVER_NOISE * noise).square() + LEAST_LAST_LEVEL**2).sqrt()
    first = progress = last.clamp_min(FIRST_LEVEL)

    image = previous = removed = torch.zeros_like(problem.strength, dtype=torch.complex64)
    memory: list[Tensor] = []
    for step in range(network.steps):
        planned = falling_level(first, last, step, network.steps - 1)
        state = [compressed(planned), compressed(progress)]
        (level, coupling, dual), modulation = network.control(step, [*facts, *state])
        sigma = level.exp() * planned
        weight = coupling.exp() * ((COUPLING * problem.variance / sigma**2).clamp_max(1) + 0.001)
        image, previous = image + MOMENTUM * (step > 1) * (image - previous), image
        change = problem.change(image - removed, weight)
        noisy, change = image + change, (change - removed) * (step > 0)
        if step:
            progress = (change.detach().abs().square().mean(PLANE, keepdim=True) / 2).sqrt()

        # With its slow phase taken out, a complex image looks like the real ones.
        phase = torch.where(is_real, 1, smooth_phase(noisy))
        seen, seen_change = (each * (phase.conj() / sigma) for each in (noisy, change))
        channels = [seen.real, seen.imag, seen_change.real.asinh(), seen_change.imag.asinh()]
        channels.append(problem.strength.clamp_max(3) - 1)
        channels.append(torch.asinh(problem.variance.sqrt() / sigma).expand_as(seen.real))
        correction, memory = network(channels, modulation, memory, views)
        # Features that feed themselves must be bounded, or they and their gradients can explode.
        memory = [(features / 4).tanh() for features in memory]
        real, imaginary = correction.clamp(-MAX_CORRECTION, MAX_CORRECTION).unbind(1)
        image = noisy + sigma * phase * torch.complex(real, imaginary - _faint_detail(seen.imag))
        image = torch.complex(image.real, image.imag * ~is_real) * (problem.strength > 0)
        removed = (DUAL + dual / 4) * (noisy - image)
        yield image, sigma


def _faint_detail(image: Tensor) -> Tensor:
    """Fine detail wherever its variance is below about 3: a first guess of noise of variance 1."""
    detail = image - blur(image, 2)
    return detail / (1 + (blur(detail.square(), 2) / 3).square())
