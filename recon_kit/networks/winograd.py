"""A 3×3 convolution with a fifth of the multiplications: Winograd's F(6×6, 3×3).

Each 8×8 tile of the input, and each kernel, is transformed to its values at 64 points. There the
convolution is one matrix product for each point, and the inverse transform gives 6×6 outputs.
"""

from functools import lru_cache
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from recon_kit.arrays import Array
from recon_kit.physics.operator import csr_tensor, sparse_product

HAS_FAST_KERNELS = torch.backends.cpu.get_cpu_capability().startswith("AVX")
POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)
# These evaluate polynomials with 3, 6 and 8 coefficients at the points and at infinity.
KERNEL, OUTPUT, TILE = (np.vstack([np.vander(POINTS, n, True), np.eye(n)[-1]]) for n in (3, 6, 8))
BAND_PIXELS = 20_000  # A large image is convolved in bands of rows, which limits the memory.
# Each layer's weights and their transform. Kept here, they are not copied or hashed with the layer.
_transformed: WeakKeyDictionary[nn.Module, tuple[Tensor, Tensor]] = WeakKeyDictionary()


class Convolution(nn.Conv2d):
    """It keeps the shape, and uses Winograd's algorithm for large float32 inputs on the CPU."""

    def __init__(self, width: int, dilation: int = 1, bias: bool = True) -> None:
        super().__init__(width, width, 3, padding=dilation, dilation=dilation, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        (width, rows, cols), gap = x.shape[-3:], self.dilation[0]
        suits = HAS_FAST_KERNELS and x.is_cpu and x.dtype == torch.float32
        if not suits or torch.is_grad_enabled() or width < 64 or rows * cols < 500:
            return super().forward(x)
        kernels, bands = self._kernels(), []
        for image in x.movedim(-3, -1).reshape(-1, rows, cols * width):
            for down, across, back_across, back_down in _transforms(rows, cols, gap):
                tiles = sparse_product(across, sparse_product(down, image).view(-1, width))
                products = tiles.view(64, -1, width) @ kernels
                if self.bias is not None:  # A constant at the point (1, 1) reaches every output.
                    products[9] += self.bias
                lines = sparse_product(back_across, products.view(-1, width))
                bands.append(sparse_product(back_down, lines.view(-1, cols * width)))
        output = bands[0] if len(bands) == 1 else torch.cat(bands)
        return output.view(*x.shape[:-3], rows, cols, width).movedim(-1, -3)

    def _kernels(self) -> Tensor:
        """The weights' transform, as (points, inputs, outputs)."""
        if self not in _transformed or not torch.equal(_transformed[self][0], self.weight):
            taps = self.weight.permute(2, 3, 1, 0).flatten(0, 1)
            values = torch.tensordot(torch.tensor(np.kron(KERNEL, KERNEL)), taps.double(), 1)
            _transformed[self] = self.weight.clone(), values.float()
        return _transformed[self][1]


@lru_cache(maxsize=8)
def _transforms(rows: int, cols: int, gap: int) -> list[tuple[Tensor, ...]]:
    """For each band, the sparse matrices that transform the two axes, and then their inverses."""
    # A dilated layer reads rows that lie far apart, so only a low band stays in the cache.
    height = 6 * gap * max(BAND_PIXELS // (6 * gap**3 * cols), 1)
    bands: list[tuple[Tensor, ...]] = []
    for top in range(0, rows, height):
        down, back_down = _along_axis(rows, gap, range(rows)[top : top + height])
        across, back_across = _along_each_row(len(down) // 8, cols, gap)
        bands.append((_as_sparse(down), across, back_across, _as_sparse(back_down.T)))
    return bands


@lru_cache(maxsize=16)
def _along_each_row(tile_rows: int, cols: int, gap: int) -> tuple[Tensor, Tensor]:
    """From (8 points, tile rows, cols) to (8 points, 8 points, tile rows, tile cols), and back."""
    there, back = (
        sparse.kron(sparse.eye(8 * tile_rows), sparse.csr_array(each), "csr")
        for each in _along_axis(cols, gap, range(cols))
    )
    order = np.arange(there.shape[0]).reshape(8, tile_rows, 8, -1).swapaxes(1, 2).ravel()
    return _as_sparse(there[order]), _as_sparse(back[order].T)


def _along_axis(length: int, gap: int, outputs: range) -> tuple[Array, Array]:
    """The 1-D transform for these outputs, and the inverse's transpose. Rows are (point, tile)."""
    starts = [at for at in outputs if at % (6 * gap) < gap]
    # Positions outside of the image match no pixel, which pads it with zeros.
    picks = np.add.outer(starts, gap * np.arange(-1, 7))[..., None] == np.arange(length)
    there, back = np.linalg.inv(TILE).T.round(12) @ picks, OUTPUT @ picks[:, 1:-1, outputs]
    return np.vstack(there.swapaxes(0, 1)), np.vstack(back.swapaxes(0, 1))


def _as_sparse(matrix: Any) -> Tensor:
    return csr_tensor(sparse.csr_array(matrix, dtype=np.float32))
