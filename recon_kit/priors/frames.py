"""Tight frames as banks of periodic filters, and the data-driven frame's two updates.

A bank has shape (filters, size, size), or one more leading axis for a bank per image. Its first
filter is the low-pass one. Every bank here satisfies WᵀW = I.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from recon_kit.arrays import check_count

HAS_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def dct_filters(size: int = 8) -> Tensor:
    """The 2-D cosine basis of a patch."""
    return _tensor_product(cosine_basis(check_count(size, "size", 2)) / math.sqrt(size))


def haar_filters(size: int = 8) -> Tensor:
    """The 2-D Haar basis of a patch, whose size is a power of two."""
    if check_count(size, "size", 2) & (size - 1):
        raise ValueError(f"Haar filters need a size that is a power of two, not {size}.")
    return _tensor_product(haar_basis(size) / math.sqrt(size))


def cosine_basis(size: int) -> Tensor:
    """The orthonormal 1-D DCT, with a wave in each row."""
    position = torch.arange(size, dtype=torch.float64)
    return functional.normalize(torch.cos(torch.pi * position[:, None] * (position + 0.5) / size))


def haar_basis(size: int) -> Tensor:
    """The orthonormal 1-D Haar transform, for a power of two."""
    basis = torch.ones(1, 1, dtype=torch.float64)
    while len(basis) < size:
        sums = torch.kron(basis, basis.new_tensor([[1, 1]]))
        steps = torch.kron(torch.eye(len(basis)).double(), basis.new_tensor([[1, -1]]))
        basis = torch.cat([sums, steps])
    return functional.normalize(basis)


def spline_filters(order: int = 2) -> Tensor:
    """Ron and Shen's B-spline framelets: order 2 is piecewise linear, and order 4 cubic."""
    filters = []
    for differences in range(check_count(order, "order") + 1):
        taps = torch.tensor([math.sqrt(math.comb(order, differences))], dtype=torch.float64)
        for sign in [-1] * differences + [1] * (order - differences):
            taps = (functional.pad(taps, (0, 1)) + sign * functional.pad(taps, (1, 0))) / 2
        filters.append(taps)
    return _tensor_product(torch.stack(filters))


def patches(image: Tensor, size: int) -> Tensor:
    """Every periodic patch as a column: (..., rows, cols) → (..., size², rows·cols)."""
    rows, cols = image.shape[-2:]
    down, across = (torch.arange(n + size - 1, device=image.device) % n for n in (rows, cols))
    wrapped = image.index_select(-2, down).index_select(-1, across)
    shifts = wrapped.unfold(-2, rows, 1).unfold(-2, cols, 1)
    return shifts.reshape(*image.shape[:-2], size * size, rows * cols)


def analyse(image: Tensor, filters: Tensor) -> Tensor:
    """W·image: (..., rows, cols) → (..., filters, rows, cols)."""
    columns = patches(image, filters.shape[-1])
    return _real_times(filters.flatten(-2), columns).unflatten(-1, image.shape[-2:])


def synthesise(coefficients: Tensor, filters: Tensor) -> Tensor:
    """Wᵀ·coefficients: (..., filters, rows, cols) → (..., rows, cols)."""
    size, (rows, cols) = filters.shape[-1], coefficients.shape[-2:]
    shifts = _real_times(filters.flatten(-2).mT, coefficients.flatten(-2))
    canvas = shifts.new_zeros(*shifts.shape[:-2], rows + size - 1, cols + size - 1)
    for tap, shift in enumerate(shifts.unflatten(-1, (rows, cols)).unbind(-3)):
        top, left = divmod(tap, size)
        canvas[..., top : top + rows, left : left + cols] += shift
    return _wrap(_wrap(canvas, -2, rows), -1, cols)


def hard_threshold(coefficients: Tensor, threshold: float | Tensor) -> Tensor:
    """Zero every coefficient no larger than ``threshold``, except in the low-pass band."""
    if coefficients.is_complex():
        small = coefficients.real.square() + coefficients.imag.square() <= threshold**2
        kept = coefficients.masked_fill(small, 0)
    else:
        kept = torch.empty_like(coefficients)
        bands = coefficients.shape[-3:]
        images, outputs = coefficients.reshape(-1, *bands), kept.view(-1, *bands)
        levels = torch.as_tensor(threshold).flatten().expand(len(images)).tolist()
        for image, level, output in zip(images, levels, outputs, strict=True):
            torch.hardshrink(image, level, out=output)  # one pass, where masking takes three
    kept[..., 0, :, :] = coefficients[..., 0, :, :]
    return kept


def shared_energy(energy: Tensor, coupling: float) -> Tensor:
    """For (channels, ...), PET first: each scan's own energy, plus a share of the other scan's."""
    pet, mri = energy[0], energy[1] if len(energy) == 2 else energy[1:].sum(0)
    if coupling == 1:
        return (pet + mri)[None]
    return torch.stack([pet + coupling * mri, *[mri + coupling * pet] * (len(energy) - 1)])


def joint_threshold(coefficients: Tensor, threshold: Tensor, coupling: float = 1.0) -> Tensor:
    """Choi et al.'s Eq. 23: channels keep a coefficient or lose it together, by summed energy."""
    keep = shared_energy((coefficients / threshold).square_(), coupling).gt_(1)
    keep[:, 0] = 1
    return coefficients * keep


def update_filters(
    image: Tensor, coefficients: Tensor, filters: Tensor, inertia: float | Tensor = 0.0
) -> Tensor:
    """The tight frame W that minimises ‖W·image − coefficients‖² + inertia·‖W − filters‖².

    ``filters`` must be a basis of the patches, such as the DCT or Haar. The low-pass one stays.
    """
    size = filters.shape[-1]
    columns, targets = patches(image, size), coefficients.flatten(-2)[..., 1:, :]
    if image.is_complex():
        columns, targets = (torch.view_as_real(part).flatten(-2) for part in (columns, targets))
    correlation = _product(targets, columns.mT) + inertia * filters[..., 1:, :, :].flatten(-2)
    # In the DCT's coordinates, less the constant, the new filters cannot leak into the low pass.
    basis = dct_filters(size).to(image.device)
    high_pass = basis[1:].flatten(1)
    learned = (_nearest_orthogonal(correlation @ high_pass.T) @ high_pass).unflatten(
        -1, (size, size)
    )
    return torch.cat([basis[:1].expand(*learned.shape[:-3], -1, -1, -1), learned], dim=-3)


def _nearest_orthogonal(matrix: Tensor) -> Tensor:
    """The solution of the orthogonal Procrustes problem."""
    # Unused filters have tiny singular values, whose vectors would be rounding noise in float32.
    left, _, right = torch.linalg.svd(matrix.cpu().double())
    return (left @ right).float().to(matrix.device)


def frame_denoiser(image: Tensor, sigma: Tensor) -> Tensor:
    """Cai et al. 2014: learn the frame at a high threshold, then denoise at a lower one."""
    filters = dct_filters().to(image.device)
    noisy = image / (sigma * filters.shape[-1] ** -1)  # each coefficient now has noise 1
    for _ in range(10):
        filters = update_filters(noisy, hard_threshold(analyse(noisy, filters), 5.1), filters, 1.0)
    threshold = 3.2 if image.is_complex() else 2.6
    clean = synthesise(hard_threshold(analyse(noisy, filters), threshold), filters)
    return clean * sigma / filters.shape[-1]


def _tensor_product(filters: Tensor) -> Tensor:
    return torch.einsum("ai,bj->abij", filters, filters).flatten(0, 1).float()


def _real_times(matrix: Tensor, columns: Tensor) -> Tensor:
    """A real matrix times columns; on complex ones this is half the work of a complex product."""
    if not columns.is_complex():
        return _product(matrix, columns)
    parts = _product(matrix, torch.view_as_real(columns).flatten(-2))
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)))


def _product(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right``. On some processors, oneDNN takes half the time of torch's own product."""
    suits = all(
        each.is_cpu and each.dtype == torch.float32 and not each.requires_grad
        for each in (left, right)
    )
    if not (suits and HAS_ONEDNN and left.shape[:-2].numel() == right.shape[:-2].numel() == 1):
        return left @ right
    matrix, columns = (each.reshape(each.shape[-2:]) for each in (left, right))
    product = torch.ops.mkldnn._linear_pointwise(matrix, columns.T, None, "none", [], "")  # noqa: SLF001
    return product.view(*max(left.shape[:-2], right.shape[:-2], key=len), *product.shape)


def _wrap(canvas: Tensor, axis: int, length: int) -> Tensor:
    """Add what overhangs ``length`` back onto the start."""
    wrapped, *overhangs = canvas.split(length, dim=axis)
    wrapped = wrapped.clone()
    for overhang in overhangs:
        wrapped.narrow(axis, 0, overhang.shape[axis]).add_(overhang)
    return wrapped
