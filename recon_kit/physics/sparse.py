"""Sparse matrices in torch, and their product with a dense one."""

import warnings

import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional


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
