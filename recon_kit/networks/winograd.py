"""A 3×3 convolution with 4/9 of the multiplications: Winograd's F(6, 3) along each row."""

from functools import lru_cache

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn
from torch.nn import functional

from recon_kit.physics.linear import csr_tensor, sparse_product

HAS_FAST_KERNELS = torch.backends.cpu.get_cpu_capability().startswith("AVX")
POINTS = (0, 1, -1, 2, -2, 0.5, -0.5)
# These evaluate polynomials with 3, 6 and 8 coefficients at the points and at infinity.
KERNEL, OUTPUT, TILE = (np.vstack([np.vander(POINTS, n, True), np.eye(n)[-1]]) for n in (3, 6, 8))


class Convolution(nn.Conv2d):
    """It keeps the shape, and uses Winograd's algorithm for large float32 inputs on the CPU."""

    def __init__(self, width: int, dilation: int = 1, bias: bool = True) -> None:
        super().__init__(width, width, 3, padding=dilation, dilation=dilation, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        (width, rows, cols), gap = x.shape[-3:], self.dilation[0]
        suits = HAS_FAST_KERNELS and x.is_cpu and x.dtype == torch.float32
        if not suits or torch.is_grad_enabled() or width < 64 or rows * cols < 2048:
            return super().forward(x)
        to_kernels, to_tiles, from_tiles = _transforms(rows, cols, gap)
        kernels = sparse_product(to_kernels, self.weight.permute(3, 0, 2, 1).reshape(3, -1))
        kernels = kernels.view(-1, 3, 1, width).movedim(-1, 1)
        # A constant at the point 1 reaches every output once.
        bias = None if self.bias is None else functional.pad(self.bias, (width, 6 * width))
        results = []
        for image in x.movedim(-3, -1).reshape(-1, rows * cols, width):
            tiles = sparse_product(to_tiles, image).view(1, rows, -1, 8 * width).movedim(-1, 1)
            products = functional.conv2d(tiles, kernels, bias, 1, (gap, 0), (gap, 1), groups=8)
            results.append(sparse_product(from_tiles, products.movedim(1, -1).reshape(-1, width)))
        output = results[0] if len(results) == 1 else torch.stack(results)
        return output.view(*x.shape[:-3], rows, cols, width).movedim(-1, -3)


@lru_cache(maxsize=8)
def _transforms(rows: int, cols: int, gap: int) -> list[Tensor]:
    """Sparse matrices: from a kernel and from the pixels to values at the points, and back."""
    starts = [col for col in range(cols) if col % (6 * gap) < gap]
    # Positions outside of the image match no column, which pads it with zeros.
    picks = np.add.outer(starts, gap * np.arange(-1, 7))[..., None] == np.arange(cols)
    there = (np.linalg.inv(TILE).T.round(12) @ picks).reshape(-1, cols)
    back = (OUTPUT @ picks[:, 1:-1]).reshape(-1, cols).T
    matrices = [KERNEL, *(sparse.kron(sparse.eye(rows), each, "csr") for each in (there, back))]
    return [csr_tensor(sparse.csr_array(each, dtype=np.float32)) for each in matrices]
