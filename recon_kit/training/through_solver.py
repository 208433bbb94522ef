"""Losses that train an unrolled network from end to end, on random simulated scans."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from recon_kit.arrays import Array
from recon_kit.data.simulation import simulate_mri, simulate_pet
from recon_kit.data.synthetic import random_field
from recon_kit.networks.mwcnn import StepNetwork
from recon_kit.physics.batch import total
from recon_kit.physics.fourier import PLANE, blur, fourier, inverse_fourier
from recon_kit.physics.mri import masks
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Coils
from recon_kit.physics.operator import conjugate_gradients
from recon_kit.physics.scan import Scan, stack
from recon_kit.solvers.unrolled import (
    MIN_PASSES,
    QUIET,
    Problem,
    as_problem,
    unrolled_mri,
    unrolled_pet,
    unrolled_proximal,
)
from recon_kit.training.denoising import decibels
from recon_kit.training.patches import ZOOMS, Draw, ImageBank, Pool, draw_patches
from recon_kit.training.step import DeviceLoss, Loss, Variant

# A batch's side as a multiple of the patch's, and its weight. Each has about as many pixels. A
# solver that was trained at one small size can diverge at the full size.
SIZES = {0.75: 1, 1: 3, 1.5: 3, 2: 2}
QUIET_PASSES = 14
MASKS_PER_SCAN = 60  # This many are prepared for each place in a batch.
EARLIER_WEIGHT = 0.03  # The earlier steps count a little, which keeps the solver's path stable.
FLOOR = 3e-7
# How often each pattern is drawn, for one coil and for several.
PATTERNS = {
    "radial": (0.36, 0.08),
    "variable density": (0.11, 0.07),
    "scattered": (0.1, 0.08),
    "random lines": (0.28, 0.33),
    "even lines": (0.07, 0.35),
    "lattice": (0, 0.04),
    "full": (0.08, 0.05),
}


class Scans(NamedTuple):
    problem: Problem
    truth: Tensor
    last_step: Callable[[Tensor], Tensor]


def mri_solver_loss(pool: Pool, batch: int, side: int, device: torch.device) -> DeviceLoss:
    """An eighth of the batches have one coil and real images, and another eighth complex ones."""
    bank = ImageBank(pool, device, ZOOMS)

    def patterns(draw: Draw, has_coils: bool) -> Tensor:
        rng = np.random.default_rng(draw.side)
        count = MASKS_PER_SCAN * max(draw.count, 8)
        masks = [random_mask(draw.side, rng, has_coils) for _ in range(count)]
        return torch.from_numpy(np.stack(masks)).to(device)

    variants: list[Variant] = []
    for zoom, weight in SIZES.items():
        draw = Draw(max(round(batch / zoom**2), 1), max(round(zoom * side), 16), device)
        one_coil = partial(_one_coil, bank, draw, patterns(draw, False))
        many_coils = partial(_many_coils, bank, draw, patterns(draw, True))
        kinds = [
            (partial(one_coil, is_real=True), 1),
            (partial(one_coil, is_real=False), 1),
            (partial(many_coils, coils=8), 4),
            (partial(many_coils, coils=14), 1),
            (partial(many_coils, coils=8, is_quiet=True), 1),
        ]
        for simulate, share in kinds:
            variants += weight * share * [partial(_loss, simulate)]
    return DeviceLoss(variants)


def _loss(simulate: Callable[[], Scans], network: nn.Module) -> Tensor:
    assert isinstance(network, StepNetwork)
    with torch.no_grad():
        problem, truth, last_step = simulate()
    *earlier, last = (image for image, _ in unrolled_proximal(problem, network))
    on_the_way = decibels((torch.stack(earlier) - truth).flatten(0, 1), FLOOR)
    return torch.lerp(decibels(last_step(last) - truth, FLOOR), on_the_way, EARLIER_WEIGHT)


def _one_coil(bank: ImageBank, draw: Draw, patterns: Tensor, is_real: bool) -> Scans:
    truth = _random_objects(bank, draw, draw.chance(float(is_real)))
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

    return Scans(as_problem(operator, data, noise, MIN_PASSES), truth, last_step)


def _many_coils(
    bank: ImageBank, draw: Draw, patterns: Tensor, coils: int, is_quiet: bool = False
) -> Scans:
    """The maps that the solver gets are inexact, and often zero in the air, as ESPIRiT's are."""
    is_real = draw.chance(0.07)
    truth = _random_objects(bank, draw, is_real)
    body = blur((blur(truth.abs(), 1.5) > 0.06).float(), 6) > draw.uniform(0.005, 0.15)
    support = body | draw.chance(0.4) | (total(body) < draw.side)
    shading = draw.uniform(0, 0.7) ** 3 * draw.field(draw.side / 8, draw.side / 3).real
    gain = shading.exp() * total(support) / total(support * shading.exp())
    maps = _random_maps(draw, coils) * gain[:, None]

    each = replace(draw, count=draw.count * coils)
    error = each.field(draw.side / 60, draw.side / 10).view(maps.shape)
    error = error * (draw.uniform(0, 0.16) ** 2 * draw.chance(0.4 if is_quiet else 0.75))[:, None]
    data = fourier((maps + error * (maps.abs() + 0.1 * (maps != 0))) * truth[:, None])
    # Motion and flow change each line a little.
    jitter = _white(truth[:, :1]) * draw.chance(0.25) * draw.uniform(0, 0.12) ** 2
    data = data * (1 + torch.where(draw.chance(0.5), jitter, jitter.mT))[:, None]
    if is_quiet:
        noise, passes = draw.log_uniform(1e-4, QUIET / 1.5), QUIET_PASSES
    else:
        usual, any_level = draw.log_uniform(QUIET / 1.5, 0.025), draw.log_uniform(QUIET, 0.2)
        noise, passes = torch.where(draw.chance(0.7), usual, any_level), MIN_PASSES
    sampling = Cartesian(_some_of(patterns, draw)[:, None])
    data = sampling.sampled * (data + noise[:, None] * _white(data))
    operator = Coils(sampling, maps * support[:, None], tuple(data.shape[1:]))

    def constrained(image: Tensor) -> Tensor:
        return torch.complex(image.real, image.imag * ~is_real)

    def normal(image: Tensor) -> Tensor:
        return constrained(operator.normal(image))

    target = constrained(operator.adjoint(data))

    def change(image: Tensor, weight: Tensor) -> Tensor:
        # The gradient goes through every pass. That of an exact solve would be wrong by far after
        # so few passes, and would make training diverge.
        residual = target - normal(image)
        return conjugate_gradients(lambda x: normal(x) + weight * x, residual, passes)

    problem = as_problem(operator, data, noise * draw.normal(0.1).exp(), passes)
    problem = problem._replace(change=change, is_real=is_real)
    return Scans(problem, truth * support, lambda image: image)


def _some_of(patterns: Tensor, draw: Draw) -> Tensor:
    return patterns[torch.randint(len(patterns), (draw.count,), device=draw.device)]


def _white(like: Tensor) -> Tensor:
    """Complex noise with unit variance in each part."""
    return 2**0.5 * torch.randn_like(like)


def random_mask(side: int, rng: np.random.Generator, has_coils: bool = False) -> Array:
    """A pattern at up to 12×. Some are partial Fourier, and some are padded with zeros."""
    pattern = rng.choice(list(PATTERNS), p=[each[has_coils] for each in PATTERNS.values()])
    offsets = np.arange(side) - side // 2
    mask = np.broadcast_to(_pattern(pattern, offsets, rng), (side, side))
    if rng.random() < 0.08:
        mask = mask & (offsets > -side * rng.uniform(0.1, 0.4)).reshape(rng.permutation([1, side]))
    if rng.random() < 0.25 * has_coils + 0.05:
        reach = side * rng.uniform([0.35, 0.44], [0.55, 0.5])
        mask = mask & (abs(offsets) < reach[0]) & (abs(offsets[:, None]) < reach[1])
    return np.array(mask.T if rng.random() < 0.5 else mask, bool)


def _pattern(name: str, offsets: Array, rng: np.random.Generator) -> Array:
    side, seed = len(offsets), int(rng.integers(2**31))
    shape, acceleration = (side, side), np.exp(rng.uniform(np.log(1.6), np.log(12)))
    band = abs(offsets + 0.5) < max(side * rng.uniform(0.025, 0.09), 2)
    if name == "radial":
        return masks.radial_mask(shape, lines=max(round(1.05 * side / acceleration), 3))
    if name == "variable density":
        return masks.variable_density_mask(shape, acceleration, seed=seed)
    if name == "scattered":
        radius = masks.frequency_radius(shape)
        density = (radius + 0.05) ** -rng.uniform(0, 1.5)
        scattered = rng.random(shape) * density.mean() * acceleration < density
        return scattered | (radius < rng.uniform(0.02, 0.08))
    if name == "random lines":
        acceleration = min(acceleration, rng.uniform(4, 9))
        centre = rng.uniform(0.2, 0.6) / acceleration
        return masks.cartesian_mask(shape, acceleration, centre=centre, seed=seed)
    if name == "even lines":
        every = rng.choice([2, 3, 4, 5, 6, 8], p=[0.22, 0.24, 0.28, 0.1, 0.1, 0.06])
        return ((offsets + rng.integers(every)) % every == 0) | band
    if name == "lattice":  # as in a 3-D scan
        down, across = rng.integers(2, 4, 2)
        sheared = offsets + rng.integers(2) * offsets[:, None] // down
        return ((offsets[:, None] % down == 0) & (sheared % across == 0)) | np.outer(band, band)
    return np.ones(shape, bool)


def _random_objects(bank: ImageBank, draw: Draw, is_real: Tensor) -> Tensor:
    """Complex images that peak near 1. Some have Gibbs ringing, as a scanner's images have."""
    margin = draw.side // 8
    fine = _objects(bank, replace(draw, side=draw.side + 2 * margin), is_real)
    middle = slice(margin, margin + draw.side)
    ringing = inverse_fourier(fourier(fine)[:, middle, middle]) * draw.side / fine.shape[-1]
    ringing = torch.where(is_real, ringing.abs(), ringing)
    is_ringing = draw.uniform(0, 1) < torch.where(is_real, 0.15, 0.55)
    return torch.where(is_ringing, ringing, fine[:, middle, middle]) * draw.uniform(0.7, 1.35)


def _objects(bank: ImageBank, draw: Draw, is_real: Tensor) -> Tensor:
    """Patches with a random contrast, outline, shading, lesion and phase."""
    values, kinds, _ = bank.patches(draw.count, draw.side)
    measured = torch.complex(values[:, 0, 0], values[:, -1, 0] * (kinds > 1))
    image = measured.abs() ** draw.normal(0.15).exp()
    wide, middle = draw.field(draw.side / 10, draw.side / 4), draw.field(3, 14)
    down, across = draw.places()

    radius = torch.hypot(*(at / draw.uniform(0.3, 0.52) for at in (down, across)))
    inside = ((1 + 0.04 * middle.imag - radius) * draw.side / draw.uniform(1.5, 8)).clamp(0, 1)
    image = image * torch.where(draw.chance(0.4), inside, 1)
    image = image * (draw.uniform(0, 0.55) ** 2 * wide.imag).exp()
    image = image / image.amax(PLANE, keepdim=True).clamp_min(0.05)
    distance = draw.side * torch.hypot(*(at - draw.uniform(-0.3, 0.3) for at in (down, across)))
    lesion = (draw.uniform(1, 3) - distance).clamp(0, 1)
    image = image + lesion * draw.log_uniform(0.05, 3) * draw.chance(0.25)
    # An image that serves as the truth is often noisier than those that we train on.
    grain = draw.chance(0.25) * draw.uniform(0.003, 0.03) * draw.field(0.1, 0.7)
    image = torch.where(is_real, (image + grain).abs(), image)

    # Bright tissue may have a phase of its own, as fat has.
    fat = torch.sigmoid(12 * (blur(image, 0.8) - draw.uniform(0.3, 0.8)))
    detail = draw.uniform(0, 0.55) ** 3 * draw.field(0.7, 3).real * (1.3 - image.clamp_max(1))
    detail = torch.where(kinds > 1, measured.angle(), detail + draw.uniform(-1.1, 1.1) ** 5 * fat)
    slow = draw.uniform(0, 1.5) * wide.real + draw.uniform(0, 0.75) ** 3 * middle.real
    ramps = sum(draw.uniform(-1.5, 1.5) ** 5 * at for at in (down, across))
    phase = draw.uniform(0, 2 * torch.pi) + (slow + ramps + detail) * draw.chance(0.93)
    return torch.polar(image, phase * ~is_real)


def _random_maps(draw: Draw, coils: int) -> Tensor:
    """Loops around the body, or on two sides of it. Their squares sum to 1, and some are off."""
    each = replace(draw, count=draw.count * coils)

    def per_scan(values: Tensor) -> Tensor:
        return values[:, None].expand(-1, coils, -1, -1).flatten(0, 1)

    number = torch.arange(each.count, device=draw.device)[:, None, None] % coils
    active = per_scan(torch.where(draw.chance(0.75), coils, draw.uniform(1.7, coils).floor()))
    angle = 2 * torch.pi * (number + each.uniform(-0.35, 0.35)) / active
    angle = angle - per_scan(draw.uniform(0, 0.45) * draw.chance(0.4)) * torch.sin(2 * angle)
    radius = per_scan(draw.uniform(0.42, 0.8)) * each.uniform(0.85, 1.15)
    centre = torch.polar(radius, angle + per_scan(draw.uniform(0, 2 * torch.pi)))
    depth = per_scan(draw.uniform(0.08, 0.4)) * each.uniform(0.7, 1.5)

    down, across = draw.places()
    offset = across + 1j * down - centre
    maps = offset + depth * torch.complex(each.normal(0.5), each.normal(0.5)) - 0.1 * centre
    maps = maps / (offset.abs().square() + depth**2) ** per_scan(draw.uniform(0.9, 1.8))
    ripple = per_scan(draw.uniform(0, 0.3)) * each.field(draw.side / 9, draw.side / 4)
    maps = maps * ripple.exp() * each.uniform(0.6, 1.4) * (number < active)
    maps = maps.unflatten(0, (draw.count, coils))
    return maps / torch.linalg.vector_norm(maps, dim=1, keepdim=True).clamp_min(1e-9)


def mri_loss(pool: Pool, batch: int, side: int, _device: torch.device, grainy: float = 0) -> Loss:
    """Random masks at 1–12× and noise up to 12%. A quarter of the batches have a phase.

    The share ``grainy`` of the true images gets noise of its own.
    """

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        images = [
            _with_noise(patch, rng) if rng.random() < grainy else patch
            for patch in _varied_patches(pool, batch, side, rng, (-0.3, 0.6))
        ]
        if rng.random() < 0.25:
            images = [image * np.exp(1j * _random_phase(side, rng)) for image in images]
        scans = []
        for image in images:
            noise = 0.0 if rng.random() < 0.5 else rng.uniform(0.03, 0.35) ** 2
            scans.append(simulate_mri(image, random_mask(side, rng), noise, _seed(rng)))
        return _decibels(unrolled_mri, network, scans, images, torch.ones(side, side), rng, device)

    return loss


def pet_loss(pool: Pool, batch: int, side: int, _device: torch.device) -> Loss:
    """Noise like that of 5e3 to 1e9 counts at 256², with one of four numbers of angles."""

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        angles = round(side * rng.choice([1, 0.6, 0.3, 1.5], p=[0.8, 0.1, 0.05, 0.05]))
        images = [
            (_as_uptake(patch, rng) if rng.random() < 0.3 else patch) * _random_outline(side, rng)
            for patch in _varied_patches(pool, batch, side, rng, (-0.5, 0.5))
        ]
        scans = []
        for image in images:
            exponent = rng.uniform(3.7, 9) if rng.random() < 0.4 else rng.normal(7.5, 0.35)
            # The noise in a pixel stays the same when the counts follow the cube of the side.
            scale = 10**exponent * (side / 256) ** 3 / (side * angles * max(image.mean(), 0.02))
            scans.append(simulate_pet(image, scale, _seed(rng), angles=angles))
        weights = 0.1 + 0.9 * scans[0].geometry.field_of_view()
        return _decibels(unrolled_pet, network, scans, images, weights, rng, device)

    return loss


def _decibels(
    solver: Callable[[Any, Any], Iterator[Tensor]],
    network: nn.Module,
    scans: Sequence[Scan],
    images: Sequence[Array],
    weights: Tensor,
    rng: np.random.Generator,
    device: torch.device,
) -> Tensor:
    """The last iterate's error, in decibels, so that easy and hard scans weigh equally."""
    scan = stack(scans, device)
    # In use, the brightest part of the whole slice sets the scale, so a patch is often darker.
    peak = scan.peak() * rng.uniform(0.85, 1.6)
    *_, last = solver(scan.rescaled(peak), network)
    truth = torch.from_numpy(np.stack(images)).to(last.dtype).to(device)
    error = (weights.to(device) * (last - truth / peak).abs().square()).mean(dim=(1, 2))
    return 10 * (error + 4e-6).log10().mean()


def _varied_patches(
    pool: Pool, count: int, side: int, rng: np.random.Generator, log_zoom: tuple[float, float]
) -> list[Array]:
    """Patches with a random contrast, most of them magnified or shrunk, each peaking at 1."""
    patches = []
    for _ in range(count):
        source = round(side * np.exp(rng.uniform(*log_zoom))) if rng.random() < 0.6 else side
        patch = draw_patches(pool, 1, source, rng)[0]
        if source != side:
            patch = ndimage.zoom(patch, side / source, order=3, mode="nearest").clip(0)
        patch = patch ** np.float32(np.exp(rng.normal(0, 0.15)))
        patches.append(patch / max(patch.max(), 0.05))
    return patches


def _with_noise(patch: Array, rng: np.random.Generator) -> Array:
    """Add Rician noise, because a real reference image is often noisier than our slices."""
    width, amount = rng.uniform(0, 0.7), rng.uniform(0.003, 0.03)
    real, imaginary = (amount * random_field(rng, width, len(patch)) for _ in range(2))
    return np.hypot(patch + real, imaginary).astype(np.float32)


def _as_uptake(patch: Array, rng: np.random.Generator) -> Array:
    """Give any image the blur and the noise of a clinical PET image."""
    smooth = ndimage.gaussian_filter(patch, rng.uniform(0.8, 2.5))
    noise = rng.uniform(0.01, 0.08) * random_field(rng, rng.uniform(0.9, 2.2), len(patch))
    image = (smooth + np.sqrt(smooth) * noise).clip(0).astype(np.float32)
    return image / max(image.max(), 0.05)


def _random_phase(side: int, rng: np.random.Generator) -> Array:
    ramp = np.tensordot(rng.normal(0, 0.02, 2), np.indices((side, side)), 1)
    ripples = rng.uniform(0, 0.8) * random_field(rng, rng.uniform(10, 30), side)
    detail = rng.uniform(0, 0.6) ** 3 * random_field(rng, rng.uniform(1, 5), side)
    return rng.uniform(0, 2 * np.pi) + ramp + ripples + detail


def _random_outline(side: int, rng: np.random.Generator) -> Array:
    """Usually an ellipse with a soft edge, since a body lies within the scanner's field of view."""
    if rng.random() < 0.3:
        return np.ones((side, side), np.float32)
    offsets = (np.indices((side, side)) - side / 2) / rng.uniform(0.42, 0.58, (2, 1, 1))
    return np.clip((side - np.hypot(*offsets)) / rng.uniform(3, 16), 0, 1).astype(np.float32)


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))
