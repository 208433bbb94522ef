"""The system matrix of a PET scanner: a blur, the ideal projector, and a factor on each ray."""

import math
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from recon_kit.arrays import Array
from recon_kit.physics.operator import Operator, csr_tensor, differentiable, sparse_product
from recon_kit.physics.pet.geometry import Geometry

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
MIRRORS = ((), (1,), (0,), (0, 1))  # none, left–right, up–down, both
BAND = 8  # neighbouring angles or rows that are stored together, so that they share the cache
RAYS_PER_CHUNK = 256  # keeps the scratch arrays in the processor's cache


class SystemMatrix(Operator):
    """factors·projector·blur. ``psf`` is the blur's full width at half maximum, in pixels."""

    real = True

    def __init__(self, projector: "Projector", factors: Tensor | None, psf: float) -> None:
        self.projector, self.factors, self.psf = projector, factors, psf
        self.shape, self.data_shape = projector.shape, projector.sinogram_shape

    def forward(self, image: Tensor) -> Tensor:
        integrals = self.projector.forward(self.blurred(image))
        return integrals if self.factors is None else self.factors * integrals

    def adjoint(self, data: Tensor) -> Tensor:
        weighted = data if self.factors is None else self.factors * data
        return self.blurred(self.projector.adjoint(weighted))

    @cached_property
    def sensitivity(self) -> Tensor:
        """Aᵀ1: how likely each pixel's decays are to be counted."""
        with torch.inference_mode(False):  # A cached tensor must serve training too.
            if self.factors is None:
                return self.blurred(self.projector.sensitivity)
            return self.adjoint(torch.ones_like(self.factors))

    def blurred(self, image: Tensor) -> Tensor:
        """Blur by matrix products, because the FFT's rounding would make empty pixels negative."""
        if not self.psf:
            return image
        down, across = (_gaussian(side, self.psf, image.device) for side in image.shape[-2:])
        return down @ image @ across


@lru_cache(maxsize=4)
@torch.inference_mode(False)
def system_matrices(
    geometry: Geometry, factors: Tensor | None, psf: float, subsets: int, device: torch.device
) -> list[tuple[Tensor, SystemMatrix]]:
    """(sinogram columns, system) for each ordered subset.

    They are cached here, by the identity of ``factors``. On a scan, they would go stale in its
    copies, and would be sent to other processes with it.
    """
    return [
        (columns, SystemMatrix(each, None if factors is None else factors[..., columns], psf))
        for columns, each in projectors(geometry, subsets, device)
    ]


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _gaussian(side: int, fwhm: float, device: torch.device) -> Tensor:
    lags = torch.arange(1 - side, side, device=device) * FWHM_PER_SIGMA / fwhm
    kernel = torch.exp(-(lags**2) / 2) * (lags.abs() < 5)
    position = torch.arange(side, device=device)
    return (kernel / kernel.sum())[position[:, None] - position + side - 1]


class Projector:
    """Maps (..., rows, cols) images to (..., bins, angles) sinograms, and back.

    It is a sparse matrix of exact ray lengths, which is stored once for four mirror images.
    """

    def __init__(self, geometry: Geometry, device: torch.device) -> None:
        self.geometry = geometry
        self.shape, self.grid = geometry.shape, geometry.grid
        self.sinogram_shape = (len(geometry.offsets), len(geometry.angles))
        # MPS has no sparse matrices, so there the products run on the CPU.
        self.device = torch.device("cpu") if device.type == "mps" else device

        # Every ray is a mirror image of one with its normal in the first quadrant and offset ≥ 0.
        angles, offsets = np.array(geometry.angles), np.array(geometry.offsets)
        folded, angle_index = _distinct(geometry.folded_angles())
        distances, offset_index = _distinct(np.abs(offsets))
        side = np.where(offsets < 0, -1, 1)[:, None]
        mirror = (side * np.cos(angles) < 0) + 2 * (side * np.sin(angles) < 0)
        rays = _banded(len(folded), len(distances))
        ray = np.argsort(rays)[angle_index * len(distances) + offset_index[:, None]]
        self.lookup = self._index(ray * len(MIRRORS) + mirror)

        # For each stored pixel, its four mirror images; and for each pixel, where those are.
        pixels, grid = _banded(*self.grid), np.arange(np.prod(self.grid)).reshape(self.grid)
        mirrored = np.stack([np.flip(grid, axes).ravel()[pixels] for axes in MIRRORS], axis=1)
        self.spread = self._index(mirrored)
        self.collect = self._index(np.argsort(mirrored, axis=None).reshape(mirrored.shape).T)

        stretch = max(self.grid) / max(self.shape)
        matrix = _ray_lengths(
            self.grid, folded[rays // len(distances)], distances[rays % len(distances)] / stretch
        )
        matrix.data *= stretch
        matrix.indices = np.argsort(pixels).astype(np.int32)[matrix.indices]
        transposed = matrix.T.tocsr()
        del matrix
        self.transposed = csr_tensor(transposed).to(self.device)
        self.matrix = csr_tensor(transposed.T.tocsr()).to(self.device)  # now with sorted indices
        self.sensitivity = self.adjoint(torch.ones(self.sinogram_shape, device=device))

    def forward(self, image: Tensor) -> Tensor:
        return differentiable(image, self.project, self.back_project)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        return differentiable(sinogram, self.back_project, self.project)

    def _index(self, positions: Any) -> Tensor:
        return torch.from_numpy(positions).flatten().to(self.device)

    def project(self, image: Tensor) -> Tensor:
        if self.grid != self.shape:
            rows, cols = np.subtract(self.grid, self.shape).tolist()
            image = functional.pad(image, (0, cols, 0, rows))
        pixels = image.reshape(-1, self.matrix.shape[1]).to(self.device).T.contiguous()
        views = _rows(pixels, self.spread).view(len(pixels), -1)
        rays = _rows(sparse_product(self.matrix, views).view(-1, pixels.shape[1]), self.lookup)
        return rays.T.contiguous().view(*image.shape[:-2], *self.sinogram_shape).to(image.device)

    def back_project(self, sinogram: Tensor) -> Tensor:
        rays = sinogram.reshape(-1, len(self.lookup)).to(self.device)
        stored = self.matrix.shape[0]
        sums = rays.new_zeros(len(rays), stored * len(MIRRORS)).index_add_(1, self.lookup, rays)
        views = sparse_product(self.transposed, sums.T.contiguous().view(stored, -1))
        pixels = _rows(views.view(-1, len(rays)), self.collect).unflatten(0, (len(MIRRORS), -1))
        image = pixels.sum(0).T.contiguous().view(*sinogram.shape[:-2], *self.grid)
        return image[..., : self.shape[0], : self.shape[1]].to(sinogram.device)


@lru_cache(maxsize=4)
@torch.inference_mode(False)
def projectors(
    geometry: Geometry, subsets: int, device: torch.device
) -> list[tuple[Any, Projector]]:
    """(sinogram columns, projector) for each ordered subset. Recent geometries are kept."""
    return [
        (torch.tensor(columns, device=device), Projector(part, device))
        for columns, part in geometry.split(subsets)
    ]


def _rows(table: Tensor, index: Tensor) -> Tensor:
    """``table[index]``. Torch selects from a single column six times as fast if it is a vector."""
    return table.squeeze(1).index_select(0, index).view(len(index), -1)


def _banded(rows: int, cols: int) -> Any:
    """The cells of a table, column by column within each band of rows."""
    row, col = np.indices((rows, cols)).reshape(2, -1)
    return np.lexsort((row, col, row // BAND))


def _distinct(values: Any) -> tuple[Any, Any]:
    """The values that differ by more than rounding, and where each input is among them."""
    _, first, index = np.unique(values.round(9), return_index=True, return_inverse=True)
    return values[first], index


def _ray_lengths(shape: tuple[int, int], angles: Array, offsets: Array) -> sparse.csr_array:
    """A (rays, pixels) matrix for the rays x·cos(angle) + y·sin(angle) = offset.

    The origin is the image's centre, y points up, and the image's longer side has length 1.
    """
    chunks = [
        _trace(shape, angles[at : at + RAYS_PER_CHUNK], offsets[at : at + RAYS_PER_CHUNK])
        for at in range(0, len(angles), RAYS_PER_CHUNK)
    ]
    lengths, pixels, counts = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
    starts = np.concatenate([[0], np.cumsum(counts)]).astype(np.int32)
    return sparse.csr_array((lengths, pixels, starts), shape=(len(angles), shape[0] * shape[1]))


def _trace(shape: tuple[int, int], angles: Array, offsets: Array) -> tuple[Array, Array, Array]:
    """Cut each ray into rows if it is steep, else into columns: a cut meets two pixels at most."""
    rows, cols = shape
    side = max(shape)
    right, down = np.cos(angles)[:, None], -np.sin(angles)[:, None]
    steep = np.abs(right) >= np.abs(down)
    across, along = np.where(steep, right, down), np.where(steep, down, right)
    cuts, cells = np.where(steep, rows, cols), np.where(steep, cols, rows)

    cut = np.arange(side, dtype=np.int32)
    middle = (offsets[:, None] * side - (cut + 0.5 - cuts / 2) * along) / across + cells / 2
    # A ray along a pixel edge gets a tiny width, so that both neighbours share it.
    width = np.maximum(np.abs(along / across), 1e-7)
    entry = middle - width / 2
    first = np.floor(entry)
    share = np.minimum((first + 1 - entry) / width, 1).astype(np.float32)

    cell = np.stack([first, first + 1], axis=1).astype(np.int32)
    length = np.stack([share, 1 - share], axis=1) / (side * np.abs(across[:, None]))
    keep = (length > 0) & (cell >= 0) & (cell < cells[:, None]) & (cut < cuts[:, None])
    pixel = np.where(steep[:, None], cut * cols + cell, cell * cols + cut)
    return length[keep].astype(np.float32), pixel[keep], keep.sum(axis=(1, 2))
