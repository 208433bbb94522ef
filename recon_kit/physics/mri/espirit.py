"""Coil sensitivities from the centre of k-space: ESPIRiT (Uecker et al. 2014)."""

import torch
from torch import Tensor
from torch.nn import functional

from recon_kit.physics.fourier import fourier
from recon_kit.physics.mri.cartesian import Cartesian
from recon_kit.physics.mri.coils import Sampling
from recon_kit.physics.operator import conjugate_gradients

CALIBRATION = 24  # The calibration block's shorter side has at most this many samples.
MAX_BLOCK_LENGTH = 32  # Its other side may be longer, which makes up for few central lines.
MIN_BLOCK_SIDE = 4
KERNEL = 6
# Singular values count as signal above a share of the largest, and above those of the noise.
FOLDED_CUTOFF = 0.02  # This is the share while the body may fold over.
FINE_CUTOFF = 0.006  # Once it is known not to, this share gives more exact maps.
NOISE_MARGIN = 1.2
MAX_CUTOFF = 0.3  # With this limit, a very noisy scan still gets maps.
MIN_EIGENVALUE = 0.8  # A pixel with a higher eigenvalue is inside the body.
SUPPORT_THRESHOLD = 0.1  # So is a pixel where the block's image has this share of its peak.
FOLDED_EIGENVALUE = 0.9  # A pixel holds two tissues if its second eigenvalue is above this.
FOLDED_SHARE = 0.02  # The body folds over if this share of the pixels hold two tissues.
MIN_SECOND_EIGENVALUE = 0.6  # The second set of maps covers the pixels above this.
MAP_SIDE = 80  # Maps are smooth, so they are computed on at most this grid, and interpolated.
POWER_STEPS = 10
CHUNK = 2**19  # entries of the pixels' matrices that are held at once


def calibration_block(data: Tensor, sampling: Sampling) -> Tensor:
    """The centre of each coil's k-space. For a trajectory it comes from a least-squares image."""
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
    for _ in range(MAX_BLOCK_LENGTH):
        for edge in range(4):
            wider = [at + (n == edge) * (1 if edge % 2 else -1) for n, at in enumerate(box)]
            top, bottom, left, right = wider
            fits = min(wider) >= 0 and bottom <= rows and right <= cols
            short, long = sorted((bottom - top, right - left))
            if fits and short <= CALIBRATION and long <= MAX_BLOCK_LENGTH:
                box = wider if sampled[top:bottom, left:right].all() else box
    height, width = box[1] - box[0], box[3] - box[2]
    if min(height, width) < MIN_BLOCK_SIDE:
        raise ValueError(
            f"The fully sampled centre of k-space is {height}×{width}, and estimating the coils'"
            f" sensitivities needs {MIN_BLOCK_SIDE}×{MIN_BLOCK_SIDE}. Give them as sensitivities."
        )
    return slice(*box[:2]), slice(*box[2:])


def espirit(
    blocks: Tensor, shape: tuple[int, int], noise: float | None, crop: bool = True
) -> Tensor:
    """Maps (sets, coils, rows, cols) from a calibration block, or from one for each frame.

    The blocks have white ``noise`` per part. The maps' squares sum to 1, but with ``crop`` to 0
    outside the body. There is a second set only if the body folds over. The phase of each set is
    relative to its strongest combination of the coils.
    """
    blocks, peak = blocks.reshape(-1, *blocks.shape[-3:]), float(blocks.abs().max())
    if not peak:
        return blocks.new_zeros(1, blocks.shape[1], *shape)
    blocks = blocks / peak
    block = max(blocks, key=lambda each: float(each.abs().norm()))
    height, width = (min(KERNEL, side // 2) for side in block.shape[1:])
    patches = blocks.unfold(2, height, 1).unfold(3, width, 1).permute(1, 4, 5, 0, 2, 3).flatten(3)
    basis, values = _signal_space(patches, noise and noise / peak)
    # Weak patches also widen the body's edge, which would look like folding at the image's border.
    unweighted = torch.tensordot(basis.conj(), patches, ([0, 1, 2], [0, 1, 2]))
    strong, strengths, _ = torch.linalg.svd(unweighted, full_matrices=False)
    kernels = basis @ strong[:, strengths > FOLDED_CUTOFF * strengths[0]]
    _, eigenvalues, _ = _leading_vectors(kernels, block, shape, MAP_SIDE // 2, sets=2)
    second = eigenvalues[1, 1:-1, 1:-1]  # A body that only touches the border raises it there too.
    folded = (second > FOLDED_EIGENVALUE).float().mean() > FOLDED_SHARE
    kernels = basis[..., values > (FOLDED_CUTOFF if folded else FINE_CUTOFF)]
    maps, eigenvalues, image = _leading_vectors(kernels, block, shape, MAP_SIDE, 2 if folded else 1)
    weights = image, eigenvalues[-1] > MIN_SECOND_EIGENVALUE
    for each, weight in zip(maps, weights, strict=False):
        # An eigenvector has an arbitrary phase. A projection on it has none, so it is smooth.
        each *= torch.tensordot(strongest_mix(each * weight), each.conj(), 1)
    maps, eigenvalues = interpolated_maps(maps, shape), _interpolated(eigenvalues, shape)
    is_tissue = _interpolated(image, shape) > SUPPORT_THRESHOLD * image.max()
    if crop:
        maps[0] *= (eigenvalues[0] > MIN_EIGENVALUE) | is_tissue
    maps[1:] *= eigenvalues[1:, None] > MIN_SECOND_EIGENVALUE
    return maps


def interpolated_maps(maps: Tensor, shape: tuple[int, int]) -> Tensor:
    """Maps (..., coils, rows, cols) on another grid, with squares that sum to 1 or to 0."""
    real, imaginary = _interpolated(maps.real, shape), _interpolated(maps.imag, shape)
    scale = (real.square() + imaginary.square()).sum(-3, keepdim=True).clamp_min(1e-30).rsqrt()
    return torch.complex(real * scale, imaginary * scale)


def _interpolated(images: Tensor, shape: tuple[int, int]) -> Tensor:
    batch = images.reshape(-1, 1, *images.shape[-2:])
    resized = functional.interpolate(batch, shape, mode="bilinear", align_corners=True)
    return resized.reshape(*images.shape[:-2], *shape)


def strongest_mix(by_coil: Tensor) -> Tensor:
    """The unit vector of coil weights whose combination has the most energy."""
    rows = by_coil.flatten(1)
    mix = torch.linalg.eigh(rows @ rows.mH).eigenvectors[:, -1]
    return mix * mix[mix.abs().argmax()].sgn().conj()  # This fixes its arbitrary phase.


def _leading_vectors(
    kernels: Tensor, block: Tensor, shape: tuple[int, int], side: int, sets: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The leading eigenvectors (sets, coils, rows, cols), their eigenvalues, and the block's image.

    They cover an image of that ``shape`` with at most ``side`` points along each axis.
    """
    down, across = (_waves(n, side, count) for n, count in zip(shape, block.shape[1:], strict=True))
    guesses = (down @ block @ across.T).permute(1, 2, 0)
    lags = _projection_by_lag(kernels)
    down, across = (_waves(n, side, count) for n, count in zip(shape, lags.shape, strict=False))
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
    return vectors[..., 0].permute(0, 3, 1, 2), values[..., 0, 0], guesses.abs().norm(dim=-1)


def _signal_space(patches: Tensor, noise: float | None) -> tuple[Tensor, Tensor]:
    """A basis for the signal in ``patches`` (coils, rows, cols, count), in the same layout.

    Its singular values are returned too, as shares of the largest.
    """
    layout, patches = patches.shape[:3], patches.flatten(0, 2)
    if noise is None:  # The smaller half of the singular values then measures the noise.
        basis, values, _ = torch.linalg.svd(patches, full_matrices=False)
        signal = values > 2 * values.median().clamp_max(0.05 * values[0])
        return basis[:, signal].unflatten(0, layout), values[signal] / values[0]
    # Any multiple of a patch lies in the same span. Without weights, the few patches that hold the
    # peak would hide the others, above all where partial Fourier puts the peak near an edge.
    # Patches that are mostly noise get little weight.
    sizes = torch.linalg.vector_norm(patches.abs(), dim=0)
    signal_share = 1 - 2 * len(patches) * (noise / sizes.clamp_min(1e-6)) ** 2
    weights = signal_share.clamp_min(0.01) / sizes.clamp_min(sizes.median().clamp_min(1e-6))
    basis, values, _ = torch.linalg.svd(patches * weights, full_matrices=False)
    # This is the largest singular value of a random matrix whose columns have those weights.
    of_noise = noise * 2**0.5 * (weights.norm() + weights.max() * len(patches) ** 0.5)
    signal = values > (NOISE_MARGIN * of_noise).clamp_max(MAX_CUTOFF * values[0])
    return basis[:, signal].unflatten(0, layout), values[signal] / values[0]


def _projection_by_lag(kernels: Tensor) -> Tensor:
    """The projection on the span of the ``kernels``, as a convolution (lag, lag, out, in)."""
    coils, height, width, _ = kernels.shape
    projection = torch.tensordot(kernels, kernels.conj(), ([3], [3]))
    lags = kernels.new_zeros(2 * height - 1, 2 * width - 1, coils, coils)
    for row in range(height):
        for col in range(width):
            top, left = height - 1 - row, width - 1 - col
            part = projection[..., row, col].permute(1, 2, 0, 3)
            lags[top : top + height, left : left + width] += part
    return lags / (height * width)


def _waves(pixels: int, points: int, count: int) -> Tensor:
    """The ``count`` lowest frequencies, at up to so many ``points`` that span the ``pixels``."""
    position = (torch.linspace(0, pixels - 1, min(pixels, points)) - pixels // 2) / pixels
    return torch.exp(2j * torch.pi * position[:, None] * (torch.arange(count) - count // 2))


def _power_method(matrices: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """An eigenvector and its value for each pixel. No value is over 1, so nothing overflows."""

    def lengths(values: Tensor) -> Tensor:
        return torch.view_as_real(values).square().sum((-3, -2, -1)).sqrt()[..., None, None]

    vectors = vectors * (lengths(vectors) + 1e-15).reciprocal()
    for _ in range(POWER_STEPS):
        vectors = matrices @ vectors
    vectors = vectors * (lengths(vectors) + 1e-15).reciprocal()
    return vectors, lengths(matrices @ vectors)
