"""Coil sensitivities from the centre of k-space: ESPIRiT (Uecker et al. 2014), with one set."""

import torch
from torch import Tensor

from recon_kit.physics.cartesian import Cartesian
from recon_kit.physics.coils import Sampling
from recon_kit.physics.fourier import fourier, inverse_fourier
from recon_kit.physics.operator import conjugate_gradients

CALIBRATION = 24  # the most samples a side that are used
SMALLEST = 4  # and the least that will do
KERNEL = 6
SINGULAR_SHARE = 0.02  # singular values below this share of the largest are noise
LEAST_EIGENVALUE = 0.8  # below this, a pixel is outside the body
POWER_STEPS = 10
CHUNK = 2**21  # entries of the pixels' matrices that are held at once


def calibration_block(data: Tensor, sampling: Sampling) -> Tensor:
    """The centre of each coil's k-space on the grid; off it, that of a least-squares image."""
    if isinstance(sampling, Cartesian):
        rows, cols = calibration_window(sampling.sampled[0])
        return data[:, rows, cols]
    images = conjugate_gradients(
        lambda image: sampling.normal(image) + 0.01 * image,
        sampling.adjoint(data),
        10,
        sampling.preconditioner(0),
    )
    top, left = (max(side // 2 - CALIBRATION // 2, 0) for side in sampling.shape)
    return fourier(images)[:, top : top + CALIBRATION, left : left + CALIBRATION]


def calibration_window(sampled: Tensor) -> tuple[slice, slice]:
    """The fully sampled block around the centre of k-space."""
    rows, cols = sampled.shape
    box = [rows // 2, rows // 2 + 1, cols // 2, cols // 2 + 1]
    for _ in range(CALIBRATION):
        for edge in range(4):
            wider = [at + (n == edge) * (1 if edge % 2 else -1) for n, at in enumerate(box)]
            top, bottom, left, right = wider
            fits = min(wider) >= 0 and bottom <= rows and right <= cols
            if fits and max(bottom - top, right - left) <= CALIBRATION:
                box = wider if sampled[top:bottom, left:right].all() else box
    height, width = box[1] - box[0], box[3] - box[2]
    if min(height, width) < SMALLEST:
        raise ValueError(
            f"The fully sampled centre of k-space is {height}×{width}, and estimating the coils'"
            f" sensitivities needs {SMALLEST}×{SMALLEST}. Give them as sensitivities."
        )
    return slice(*box[:2]), slice(*box[2:])


def espirit(block: Tensor, shape: tuple[int, int]) -> Tensor:
    """Maps (coils, rows, cols) whose squares sum to 1 in the body, from a calibration ``block``.

    Their phase is relative to the strongest mix of the coils, so the image's is too.
    """
    coils = len(block)
    if not block.any():
        return block.new_zeros(coils, *shape)
    block = block / block.abs().max()
    lags = _projection_by_lag(block)
    down, across = (_waves(side, count) for side, count in zip(shape, lags.shape, strict=False))
    by_column = torch.einsum("xl,klab->kxab", across, lags)
    guesses = _blurred_images(block, shape).permute(1, 2, 0)[..., None]
    step = max(CHUNK // (shape[1] * coils**2), 1)
    maps = torch.cat(
        [
            _eigenvectors(torch.tensordot(waves, by_column, 1), guess)
            for waves, guess in zip(down.split(step), guesses.split(step), strict=True)
        ]
    )
    mix = torch.linalg.svd(block.flatten(1), full_matrices=False).U[:, 0]
    mix = mix * mix[mix.abs().argmax()].sgn().conj()  # the SVD leaves its phase open
    reference = maps @ mix.conj()
    return (maps * reference.sgn().conj()[..., None]).permute(2, 0, 1).contiguous()


def _projection_by_lag(block: Tensor) -> Tensor:
    """The projection on the span of the block's patches, as a convolution (lag, lag, out, in)."""
    height, width = (min(KERNEL, side // 2) for side in block.shape[1:])
    patches = block.unfold(1, height, 1).unfold(2, width, 1).permute(0, 3, 4, 1, 2)
    basis, values, _ = torch.linalg.svd(patches.flatten(0, 2).flatten(1), full_matrices=False)
    # Where the smallest singular values are noise, so is all below about twice their median.
    floor = 2 * values.median().clamp_max(0.05 * values[0])
    basis = basis[:, values > floor.clamp_min(SINGULAR_SHARE * values[0])]
    projection = (basis @ basis.mH).reshape(2 * (len(block), height, width))
    lags = block.new_zeros(2 * height - 1, 2 * width - 1, len(block), len(block))
    for row in range(height):
        for col in range(width):
            top, left = height - 1 - row, width - 1 - col
            lags[top : top + height, left : left + width] += projection[..., row, col].permute(
                1, 2, 0, 3
            )
    return lags / (height * width)


def _waves(side: int, lags: int) -> Tensor:
    position = (torch.arange(side) - side // 2) / side
    return torch.exp(2j * torch.pi * position[:, None] * (torch.arange(lags) - lags // 2))


def _blurred_images(block: Tensor, shape: tuple[int, int]) -> Tensor:
    height, width = block.shape[1:]
    down, across = (torch.hann_window(n + 2, periodic=False)[1:-1] for n in (height, width))
    kspace = block.new_zeros(len(block), *shape)
    top, left = (shape[0] - height) // 2, (shape[1] - width) // 2
    kspace[:, top : top + height, left : left + width] = block * down[:, None] * across
    return inverse_fourier(kspace)


def _eigenvectors(matrices: Tensor, vectors: Tensor) -> Tensor:
    """The power method for each pixel. No eigenvalue is over 1, so nothing overflows."""

    def lengths(values: Tensor) -> Tensor:
        return torch.view_as_real(values).square().sum((-3, -2, -1)).sqrt()[..., None, None]

    vectors = vectors * (lengths(vectors) + 1e-15).reciprocal()
    for _ in range(POWER_STEPS):
        vectors = matrices @ vectors
    vectors = vectors * (lengths(vectors) + 1e-15).reciprocal()
    return (vectors * (lengths(matrices @ vectors) > LEAST_EIGENVALUE))[..., 0]
