"""The exact length of straight rays in the pixels that they cross."""

import numpy as np
from scipy import sparse

from recon_kit.arrays import Array

RAYS_PER_CHUNK = 256  # keeps the scratch arrays in the processor's cache


def ray_lengths(shape: tuple[int, int], angles: Array, offsets: Array) -> sparse.csr_array:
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
