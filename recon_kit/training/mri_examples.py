"""Random objects, coils and sampling patterns, from which training scans for MRI are made."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon_kit.arrays import Array
from recon_kit.physics.fourier import PLANE, blur, fourier, inverse_fourier
from recon_kit.physics.mri import masks
from recon_kit.training.sampling import Draw, ImageBank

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


def random_objects(bank: ImageBank, draw: Draw, is_real: Tensor) -> Tensor:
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


def random_maps(draw: Draw, coils: int) -> Tensor:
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
