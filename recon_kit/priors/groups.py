"""Groups of similar 8×8 patches, and filtering in their 3-D spectra: the core of BM3D and PANO."""

from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor
from torch.nn import functional

from recon_kit.priors.frames import haar_basis

PATCH = 8
TILE = 13  # Reference patches within this many pixels are matched in one matrix product.
REACH = 14  # The search extends this far beyond a tile, which gives a window of about 41×41.
GROUPS_PER_CHUNK = 512  # keeps the spectra in the processor's cache
FLAT = torch.ones(PATCH)

Groups = list[Tensor]  # for each size that occurs, the patches' indices as (groups, size)
Shrink = Callable[..., tuple[Tensor, Tensor]]  # spectra → (one spectrum, each group's weight)


def find_groups(guide: Tensor, size: int, step: int, limit: float = torch.inf) -> Groups:
    """Group a reference patch at every ``step`` pixels with its best matches in ``guide``.

    A group's size is the largest power of two, up to ``size``, that leaves out every match whose
    mean squared difference is above ``limit``.
    """
    patches = _patches(guide - guide.mean())
    rows, cols = patches.shape[:2]
    energy = patches.square().sum(-1)
    numbers = torch.arange(rows * cols, device=guide.device).view(rows, cols)
    size = min(size, min(rows, REACH) * min(cols, REACH))
    members, distances = [], []
    for (down, near_rows), (across, near_cols) in product(_tiles(rows, step), _tiles(cols, step)):
        own, window = numbers[down][:, across].flatten(), (near_rows, near_cols)
        candidates = numbers[window].flatten()
        squared = torch.addmm(
            energy[window].flatten(),
            patches.flatten(0, 1)[own],
            patches[window].flatten(0, 1).T,
            alpha=-2,
        ).add_(energy.flatten()[own, None])
        # In a flat region all distances are equal, but each patch must come first in its own group.
        squared.scatter_(1, torch.searchsorted(candidates, own)[:, None], -torch.inf)
        nearest = squared.topk(size, largest=False)
        members.append(candidates[nearest.indices])
        distances.append(nearest.values)
    found = torch.cat(members)
    matches = (torch.cat(distances) <= limit * PATCH**2).sum(1)
    sizes = [2**power for power in range(size.bit_length())]
    groups = [found[(matches >= each) & (matches < 2 * each), :each] for each in sizes]
    return [group for group in groups if len(group)]


def filter_groups(
    images: Sequence[Tensor],
    groups: Groups,
    basis: Tensor,
    shrink: Shrink,
    taper: Tensor = FLAT,
) -> Tensor:
    """``shrink`` the groups' spectra in all ``images``, and average the patches into one image.

    The transform is the 1-D ``basis`` along both axes of a patch, and Haar across the group.
    ``taper`` weights a patch's rows and columns in the average.
    """
    like, (rows, cols) = images[0], images[0].shape
    basis, taper = (each.to(like.dtype) for each in (basis, taper))
    analysis = torch.kron(basis, basis)
    spectra = [_patches(image).flatten(0, 1) @ analysis.T.to(like) for image in images]
    sums, weights = torch.zeros_like(spectra[0]), like.new_zeros(len(spectra[0]))
    for members in groups:
        haar = haar_basis(members.shape[1]).to(like)
        for chunk in members.split(GROUPS_PER_CHUNK):
            filtered, weight = shrink(*(haar @ functional.embedding(chunk, s) for s in spectra))
            weighted = haar.T @ filtered * weight[:, None, None]
            sums.index_add_(0, chunk.flatten(), weighted.flatten(0, 1))
            weights.index_add_(0, chunk.flatten(), weight.repeat_interleave(chunk.shape[1]))
    window = torch.kron(taper, taper).to(like)[:, None]
    shape = (max(rows, PATCH), max(cols, PATCH))
    total = functional.fold(window * analysis.inverse().to(like) @ sums.T, shape, PATCH)
    return (total / functional.fold(window * weights, shape, PATCH))[0, :rows, :cols]


def _patches(image: Tensor) -> Tensor:
    """All patches, as (rows, cols, 64). An image smaller than a patch is padded."""
    below, right = (max(PATCH - side, 0) for side in image.shape)
    padded = functional.pad(image[None], (0, right, 0, below), mode="replicate")[0]
    return padded.unfold(0, PATCH, 1).unfold(1, PATCH, 1).flatten(2)


def _tiles(positions: int, step: int) -> list[tuple[list[int], slice]]:
    """Along one axis: each tile's reference positions, and the span to search."""
    references = sorted({*range(0, positions, step), positions - 1})
    count = TILE // step + 1
    tiles = [references[at : at + count] for at in range(0, len(references), count)]
    return [(tile, slice(max(tile[0] - REACH, 0), tile[-1] + REACH + 1)) for tile in tiles]
