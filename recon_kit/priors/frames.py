"""Tight frames as banks of periodic filters, and the data-driven frame's two updates.

A bank has shape (filters, size, size), or one more leading axis for a bank per image. Its first
filter is the low-pass one. Every bank here satisfies WᵀW = I.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from recon_kit.arrays import check_count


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


def analyse(image: Tensor, filters: Tensor) -> Tensor:
    """W·image: (..., rows, cols) → (..., filters, rows, cols)."""
    if image.is_complex():
        return torch.complex(analyse(image.real, filters), analyse(image.imag, filters))
    shifts = _shifts(image, filters.shape[-1])
    return _for_each_bank(lambda x, bank: functional.conv2d(x, bank.mT[..., None]), shifts, filters)


def synthesise(coefficients: Tensor, filters: Tensor) -> Tensor:
    """Wᵀ·coefficients: (..., filters, rows, cols) → (..., rows, cols)."""
    if coefficients.is_complex():
        parts = coefficients.real, coefficients.imag
        return torch.complex(*(synthesise(part, filters) for part in parts))
    size, (rows, cols) = filters.shape[-1], coefficients.shape[-2:]
    height = size if size % 2 else size // 2

    # A convolution with one output is slow, so each column of ``height`` taps gets its own output.
    def by_columns(x: Tensor, bank: Tensor) -> Tensor:
        kernels = bank.unflatten(1, (-1, height)).permute(1, 3, 0, 2).flatten(0, 1).flip(-1)
        return functional.conv2d(x, kernels[..., None], padding=(height - 1, 0))

    shifts = _for_each_bank(by_columns, coefficients, filters).contiguous()
    canvas = shifts.new_zeros(*shifts.shape[:-3], rows + size - 1, cols + size - 1)
    for column, shift in enumerate(shifts.unbind(-3)):
        top, left = column // size * height, column % size
        canvas[..., top : top + rows + height - 1, left : left + cols] += shift
    return _wrap(_wrap(canvas, -2, rows), -1, cols)


def hard_threshold(coefficients: Tensor, threshold: float | Tensor) -> Tensor:
    """Zero every coefficient no larger than ``threshold``, except in the low-pass band."""
    return hard_threshold_(coefficients.clone(), threshold)


def hard_threshold_(coefficients: Tensor, threshold: float | Tensor) -> Tensor:
    """:func:`hard_threshold` in place."""
    low_pass = coefficients[..., 0, :, :].clone()
    if coefficients.is_complex():
        small = coefficients.real.square() + coefficients.imag.square() <= threshold**2
        coefficients.masked_fill_(small, 0)
    else:
        images = coefficients.view(-1, *coefficients.shape[-3:])
        levels = torch.as_tensor(threshold).flatten().expand(len(images)).tolist()
        for image, level in zip(images, levels, strict=True):
            torch.hardshrink(image, level, out=image)  # one pass, where masking takes three
    coefficients[..., 0, :, :] = low_pass
    return coefficients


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
    correlation = _correlation(image, coefficients, size)[..., 1:, :]
    correlation = correlation + inertia * filters[..., 1:, :, :].flatten(-2)
    # In the DCT's coordinates, less the constant, the new filters cannot leak into the low pass.
    basis = dct_filters(size).to(image.device)
    high_pass = basis[1:].flatten(1)
    learned = (_nearest_orthogonal(correlation @ high_pass.T) @ high_pass).unflatten(
        -1, (size, size)
    )
    return torch.cat([basis[:1].expand(*learned.shape[:-3], -1, -1, -1), learned], dim=-3)


def _correlation(image: Tensor, coefficients: Tensor, size: int) -> Tensor:
    """The inner product of each band with each shift of the image: (..., filters, size²)."""
    if image.is_complex():
        real = _correlation(image.real, coefficients.real, size)
        return real + _correlation(image.imag, coefficients.imag, size)

    # Each row's patches are a view of the shifted rows, so the patches are never copied.
    shifted_rows = _shifts(image, size).movedim(-3, -2).flatten(-3, -2)
    patches = shifted_rows.unfold(-2, size**2, size)
    batch = torch.broadcast_shapes(image.shape[:-2], coefficients.shape[:-3])
    pairs = (
        each.expand(*batch, -1, -1, -1).reshape(-1, *each.shape[-3:])
        for each in (coefficients.movedim(-3, -2), patches)
    )
    sums = [(bands @ by_row).sum(0) for bands, by_row in zip(*pairs, strict=True)]
    return torch.stack(sums).view(*batch, -1, size**2)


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
        filters = update_filters(noisy, hard_threshold_(analyse(noisy, filters), 5.1), filters, 1.0)
    threshold = 3.2 if image.is_complex() else 2.6
    clean = synthesise(hard_threshold_(analyse(noisy, filters), threshold), filters)
    return clean * sigma / filters.shape[-1]


def _tensor_product(filters: Tensor) -> Tensor:
    return torch.einsum("ai,bj->abij", filters, filters).flatten(0, 1).float()


def _shifts(image: Tensor, size: int) -> Tensor:
    """Periodic shifts along the rows, as channels: (..., size, rows + size − 1, cols)."""
    down, across = (torch.arange(n + size - 1, device=image.device) % n for n in image.shape[-2:])
    return image.index_select(-2, down).index_select(-1, across).unfold(-1, size, 1).movedim(-1, -3)


def _for_each_bank(convolve: Callable[[Tensor, Tensor], Tensor], x: Tensor, bank: Tensor) -> Tensor:
    """Apply ``convolve`` to (..., channels, rows, cols), with one bank or with one for each."""
    batch = torch.broadcast_shapes(x.shape[:-3], bank.shape[:-3])
    banks, x = bank.reshape(-1, *bank.shape[-3:]), x.movedim(-3, -1)
    x = x.reshape(-1, *x.shape[-3:]).contiguous().movedim(-1, 1)  # channels last is the fastest
    with torch.backends.cudnn.flags(enabled=False):  # cuDNN would round the inputs to 10 bits
        if len(banks) == 1:
            result = convolve(x, banks[0])
        else:
            result = torch.cat(
                list(map(convolve, x.expand(len(banks), -1, -1, -1).split(1), banks))
            )
    return result.view(*batch, *result.shape[1:])


def _wrap(canvas: Tensor, axis: int, length: int) -> Tensor:
    """Add what overhangs ``length`` back onto the start."""
    wrapped, *overhangs = canvas.split(length, dim=axis)
    wrapped = wrapped.clone()
    for overhang in overhangs:
        wrapped.narrow(axis, 0, overhang.shape[axis]).add_(overhang)
    return wrapped
