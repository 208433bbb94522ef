"""Losses that train an unrolled network from end to end, on random simulated scans."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

from recon_kit.arrays import Array
from recon_kit.data.simulation import simulate_mri, simulate_pet
from recon_kit.data.synthetic import random_field
from recon_kit.physics.scan import Scan, stack
from recon_kit.solvers.unrolled import unrolled_mri, unrolled_pet
from recon_kit.training.mri_solver import random_mask
from recon_kit.training.patches import Pool, draw_patches
from recon_kit.training.step import Loss


def mri_loss(pool: Pool, batch: int, side: int, _device: torch.device) -> Loss:
    """Random masks at 1–12× and noise up to 12%. A quarter of the batches have a phase."""

    def loss(network: nn.Module, rng: np.random.Generator, device: torch.device) -> Tensor:
        images = [
            _with_noise(patch, rng) if rng.random() < 0.3 else patch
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
