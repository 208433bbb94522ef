"""Linear maps: sparse matrices, and gradients through a map that torch cannot follow."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

Linear = Callable[[Tensor], Tensor]


def csr_tensor(matrix: sparse.csr_array) -> Tensor:
    starts, indices, values = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(
            starts, indices, values, matrix.shape, check_invariants=False
        )


def sparse_product(matrix: Tensor, columns: Tensor) -> Tensor:
    """``matrix @ columns``. Torch's embedding kernel is the same product, and faster when wide."""
    if columns.shape[1] < 8:
        return matrix @ columns
    return functional.embedding_bag(
        matrix.col_indices(),
        columns.detach(),
        matrix.crow_indices(),
        mode="sum",
        per_sample_weights=matrix.values(),
        include_last_offset=True,
    )


def differentiable(values: Tensor, function: Linear, adjoint: Linear) -> Tensor:
    """``function(values)``. The gradient of a linear map is its ``adjoint``."""
    return _LinearMap.apply(values, function, adjoint)


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, function: Linear, adjoint: Linear) -> Tensor:
        ctx.maps, ctx.dtype = (adjoint, function), values.dtype
        return function(values.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        gradient = _LinearMap.apply(gradients[0], *ctx.maps)
        return (gradient.to(ctx.dtype) if ctx.dtype.is_complex else gradient.real), None, None
