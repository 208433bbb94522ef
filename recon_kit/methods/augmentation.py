"""What a solver does to the input of any denoiser, so that its errors do not add up.

A denoiser makes the same errors whenever it sees the same image. If each iteration shows it the
image flipped, shifted and with a little new noise, its errors average out instead.
"""

import math
from itertools import count

import torch
from torch import Tensor

from recon_kit.physics.fourier import PLANE
from recon_kit.priors.symmetry import flip, flip_back
from recon_kit.solvers.pam import Denoiser

PROBE_LEVEL = 10 / 255


def dithered(
    denoiser: Denoiser,
    present: Tensor,
    share: float,
    max_noise: Tensor | float = math.inf,
    is_volume: bool = False,
) -> Denoiser:
    """Add to the noise that is ``present``, up to this ``share`` of the level or ``max_noise``.

    A network erases texture if it is told of noise that the image does not have.
    """
    calls = count()

    def apply(image: Tensor, sigma: Tensor) -> Tensor:
        pair, second = divmod(next(calls), 2)
        amount = ((share * sigma).clamp_max(max_noise) ** 2 - present**2).relu().sqrt()
        # Each slice of a volume needs its own noise, or its neighbours would confirm that noise.
        noise = _noise(image[None] if is_volume else image, pair)
        # Opposite signs in successive calls cancel most of the noise that the denoiser leaves.
        return denoiser(image + (-amount if second else amount) * noise, sigma)

    return apply


def flipped_and_shifted(denoiser: Denoiser) -> Denoiser:
    """Each call sees another of the eight flips and another shift (cycle spinning)."""
    calls = count()
    return lambda image, sigma: _in_view(denoiser, image, sigma, next(calls))


def depends_on_position(denoiser: Denoiser, image: Tensor) -> bool:
    """Whether a flip breaks the denoiser, as it does one with a fixed size or a mask of its own.

    Two views of a noisy ``image`` otherwise give results that differ by less than the noise.
    """
    sigma = torch.full((1, 1, 1), PROBE_LEVEL, device=image.device)
    noisy = image[:1] + sigma * _noise(image, 0)
    upright = denoiser(noisy, sigma)
    try:
        turned = _in_view(denoiser, noisy, sigma, 5)
    except (ValueError, IndexError, RuntimeError):
        return True
    return bool((turned - upright).square().mean().sqrt() > PROBE_LEVEL)


def _in_view(denoiser: Denoiser, image: Tensor, sigma: Tensor, number: int) -> Tensor:
    view, down, across = 3 * number % 8, number % 5, number // 2 % 7
    result = denoiser(flip(image, view).roll((down, across), PLANE), sigma)
    return flip_back(result.roll((-down, -across), PLANE), view)


def _noise(images: Tensor, seed: int) -> Tensor:
    """The same white noise for each image, so that a result does not depend on its batch."""
    generator = torch.Generator().manual_seed(seed)
    noise = torch.randn(images.shape[1:], dtype=images.dtype, generator=generator)
    return noise.to(images.device, non_blocking=True)
