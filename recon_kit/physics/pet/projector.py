"""The PET projector: a sparse matrix of exact ray lengths, stored once for four mirror images."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon_kit.physics.linear import csr_tensor, differentiable, sparse_product
from recon_kit.physics.pet.rays import ray_lengths

MIRRORS = ((), (1,), (0,), (0, 1))  # none, left–right, up–down, both
BAND = 8  # neighbouring angles or rows that are stored together, so that they share the cache


@dataclass(frozen=True)
class Geometry:
    """An image's shape, and its rays: every pair of an angle and a signed distance from centre."""

    shape: tuple[int, int]
    angles: tuple[float, ...]
    offsets: tuple[float, ...]
    on_pixel: bool = False  # the centre is that of pixel (rows // 2, cols // 2), as in scikit-image

    @property
    def grid(self) -> tuple[int, int]:
        """The shape, with a last row or column more if that puts the centre in the middle."""
        return self.shape[0] | self.on_pixel, self.shape[1] | self.on_pixel

    @property
    def spacing(self) -> float:
        """The mean distance between neighbouring bins, in pixels."""
        return abs(self.offsets[-1] - self.offsets[0]) / (len(self.offsets) - 1) * max(self.shape)

    def field_of_view(self, device: torch.device | None = None) -> Tensor:
        """The pixels near enough to the centre for every angle to see them."""
        sides = zip(self.shape, self.grid, strict=True)
        down, across = (torch.arange(n, device=device) - (whole - 1) / 2 for n, whole in sides)
        reach = max(map(abs, self.offsets)) * max(self.shape) + self.spacing / 2
        return torch.hypot(down[:, None], across) <= reach

    def split(self, count: int) -> list[tuple[list[int], "Geometry"]]:
        """Interleaved subsets of the angles, as (their columns, their geometry)."""
        # Mirrored angles share stored rays, so they stay in one subset.
        rank = np.unique(_fold(np.array(self.angles)).round(9), return_inverse=True)[1]
        count = min(count, rank.max() + 1)
        # Golden-ratio order keeps successive subsets far apart.
        order = np.argsort(np.argsort(np.arange(count) * 0.618 % 1))
        subsets = [np.flatnonzero(rank % count == number).tolist() for number in order]
        return [
            (columns, replace(self, angles=tuple(self.angles[c] for c in columns)))
            for columns in subsets
        ]


class Projector:
    """Maps (..., rows, cols) images to (..., bins, angles) sinograms, and back."""

    def __init__(self, geometry: Geometry, device: torch.device) -> None:
        self.geometry = geometry
        self.shape, self.grid = geometry.shape, geometry.grid
        self.sinogram_shape = (len(geometry.offsets), len(geometry.angles))
        # MPS has no sparse matrices, so there the products run on the CPU.
        self.device = torch.device("cpu") if device.type == "mps" else device

        # Every ray is a mirror image of one with its normal in the first quadrant and offset ≥ 0.
        angles, offsets = np.array(geometry.angles), np.array(geometry.offsets)
        folded, angle_index = _distinct(_fold(angles))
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
        matrix = ray_lengths(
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
def projectors(
    geometry: Geometry, subsets: int, device: torch.device
) -> list[tuple[Any, Projector]]:
    """(sinogram columns, projector) for each ordered subset. Recent geometries are kept."""
    with torch.inference_mode(False):  # cached tensors must serve training too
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


def _fold(angles: Any) -> Any:
    return np.arctan2(np.abs(np.sin(angles)), np.abs(np.cos(angles)))


def _distinct(values: Any) -> tuple[Any, Any]:
    """The values that differ by more than rounding, and where each input is among them."""
    _, first, index = np.unique(values.round(9), return_index=True, return_inverse=True)
    return values[first], index
