"""Coil sensitivities from the centre of k-space: ESPIRiT (Uecker et al. 2014)."""

import torch
from torch import Tensor

from recon_kit.physics.fourier import fourier, inverse_fourier
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Sampling
from recon_kit.physics.operator import conjugate_gradients

CALIBRATION = 24  # the most samples a side that are used
SMALLEST = 4  # and the least that will do
KERNEL = 6
SINGULAR_SHARE = 0.02  # singular values below this share of the largest count as noise,
FINE_SHARE = 0.006  # or this one, for more exact maps, once the body is known not to fold
LEAST_EIGENVALUE = 0.8  # below this, a pixel is outside the body,
TISSUE = 0.1  # unless the block's image has this share of its peak there
FOLDED_EIGENVALUE = 0.9  # a second one above this shows that the body folds over,
FOLDED_SHARE = 0.02  # if it does so in this share of the pixels.
LEAST_SECOND = 0.6  # Then the second set of maps reaches as far as this one.
POWER_STEPS = 10
CHUNK = 2**19  # entries of the pixels' matrices that are held at once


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
    """Maps (sets, coils, rows, cols) from a calibration ``block``. Their squares sum to 1, or 0.

    There is a second set only if the body folds over. The first's phase is relative to the
    strongest mix of the coils, so the image's is too.
    """
    if not block.any():
        return block.new_zeros(1, len(block), *shape)
    block = block / block.abs().max()
    lags = _projection_by_lag(block, KERNEL, SINGULAR_SHARE)
    down, across = (_waves(side, count) for side, count in zip(shape, lags.shape, strict=False))
    guesses = _blurred_images(block, shape).permute(1, 2, 0)
    _, values = _leading_vectors(lags, down[::4], across[::4], guesses[::4, ::4], sets=2)
    twice_seen = (values[1] > FOLDED_EIGENVALUE).float().mean()
    folded = len(block) > 2 and twice_seen > FOLDED_SHARE
    if not folded:
        lags = _projection_by_lag(block, KERNEL, FINE_SHARE)
    maps, values = _leading_vectors(lags, down, across, guesses, sets=2 if folded else 1)
    brightness = torch.view_as_real(guesses).square().sum((-2, -1)).sqrt()
    maps[0] *= ((values[0] > LEAST_EIGENVALUE) | (brightness > TISSUE * brightness.max()))[
        ..., None
    ]
    maps[1:] *= (values[1:] > LEAST_SECOND)[..., None]
    mix = strongest_mix(block)
    maps[0] *= (maps[0] @ mix.conj()).sgn().conj()[..., None]
    if folded:
        mix = strongest_mix(maps[1].permute(2, 0, 1))
        maps[1] *= (maps[1] @ mix.conj()).sgn().conj()[..., None]
    return maps.permute(0, 3, 1, 2).contiguous()


def strongest_mix(by_coil: Tensor) -> Tensor:
    """The unit weights of the coils that gather the most energy."""
    rows = by_coil.flatten(1)
    mix = torch.linalg.eigh(rows @ rows.mH).eigenvectors[:, -1]
    return mix * mix[mix.abs().argmax()].sgn().conj()  # its phase is left open otherwise


def _leading_vectors(
    lags: Tensor, down: Tensor, across: Tensor, guesses: Tensor, sets: int
) -> tuple[Tensor, Tensor]:
    """Each pixel's leading eigenvectors (sets, rows, cols, coils), and their eigenvalues."""
    by_column = torch.einsum("xl,klab->kxab", across, lags)
    step = max(CHUNK // by_column[0].numel(), 1)
    found = []
    for waves, guess in zip(down.split(step), guesses[..., None].split(step), strict=True):
        matrices = torch.tensordot(waves, by_column, 1)
        pairs = [_power_method(matrices, guess)]
        if sets == 2:
            first = pairs[0][0]
            matrices -= first @ (first.mH @ matrices)
            strongest = matrices.diagonal(0, -2, -1).real.argmax(-1)[..., None, None]
            pairs.append(_power_method(matrices, matrices.take_along_dim(strongest, -1)))
        found.append([torch.stack(each) for each in zip(*pairs, strict=True)])
    vectors, values = (torch.cat(each, 1) for each in zip(*found, strict=True))
    return vectors[..., 0], values[..., 0, 0]


def _projection_by_lag(block: Tensor, kernel: int, share: float) -> Tensor:
    """The projection on the span of the block's patches, as a convolution (lag, lag, out, in)."""
    height, width = (min(kernel, side // 2) for side in block.shape[1:])
    patches = block.unfold(1, height, 1).unfold(2, width, 1).permute(0, 3, 4, 1, 2)
    patches = patches.flatten(0, 2).flatten(1)
    # Any multiple of a patch lies in the same span. Without this, the few patches that hold the
    # peak would hide the others, above all where partial Fourier puts the peak near an edge.
    sizes = torch.linalg.vector_norm(patches.abs(), dim=0)
    patches = patches / sizes.clamp_min(sizes.median().clamp_min(1e-6))
    basis, values, _ = torch.linalg.svd(patches, full_matrices=False)
    # Where the smallest singular values are noise, so is all below about twice their median.
    floor = 2 * values.median().clamp_max(0.05 * values[0])
    basis = basis[:, values > floor.clamp_min(share * values[0])]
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
    kspace = block.new_zeros(len(block), *shape)
    top, left = (shape[0] - height) // 2, (shape[1] - width) // 2
    kspace[:, top : top + height, left : left + width] = block
    return inverse_fourier(kspace)


def _power_method(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """An eigenvector and its value for each pixel. No value is over 1, so nothing overflows."""

    def lengths(values: Tensor) -> Tensor:
        return torch.view_as_real(values).square().sum((-3, -2, -1)).sqrt()[..., None, None]

    vectors = vectors * (lengths(vectors) + 1e-15).reciprocal()
    for _ in range(POWER_STEPS):
        vectors = matrices @ vectors
    vectors = vectors * (lengths(vectors) + 1e-15).reciprocal()
    return vectors, lengths(matrices @ vectors)
