"""Denoising by patches: groups of similar ones (BM3D and PANO), and a learned dictionary."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import product

import numpy as np
import pywt
import torch
from torch import Tensor
from torch.nn import functional

from recon_kit.priors.frames import cosine_basis, haar_basis

PATCH = 8
TILE = 13  # Reference patches within this many pixels are matched in one matrix product.
REACH = 14  # The search extends this far beyond a tile, which gives a window of about 41×41.
GROUPS_PER_CHUNK = 512  # keeps the spectra in the processor's cache
FLAT = torch.ones(PATCH)

Groups = list[Tensor]  # for each size that occurs, the patches' indices as (groups, size)
Shrink = Callable[..., tuple[Tensor, Tensor]]  # spectra → (one spectrum, each group's weight)

THRESHOLD = 2.7  # standard deviations
KAISER = torch.tensor(np.kaiser(PATCH, 2.0))

ATOM_SIDE, WAVES = 6, 10  # 99 atoms for patches of 36 pixels
MAX_ATOMS = 8  # in one patch
UPDATES, EXAMPLES = 4, 3000
PATCHES_PER_CHUNK = 4096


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


def bm3d(images: Tensor, sigmas: Tensor) -> Tensor:
    """Dabov, Foi, Katkovnik and Egiazarian 2007: thresholding, then a Wiener stage."""
    results = []
    for image, sigma in zip(images, sigmas.flatten(), strict=True):
        noisy = image / sigma  # from here on, the noise has a standard deviation of 1
        basic = threshold_stage(noisy, threshold_groups(noisy))
        results.append(sigma * wiener_stage(noisy, basic))
    return torch.stack(results)


def threshold_groups(noisy: Tensor, step: int = 3) -> Groups:
    # Two noisy copies of a patch have a mean squared difference of 2. The second term is the
    # paper's matching threshold, scaled by the image's range.
    return find_groups(noisy, 16, step, limit=2 + (0.12 * _contrast(noisy)) ** 2)


def threshold_stage(noisy: Tensor, groups: Groups) -> Tensor:
    def threshold(spectrum: Tensor) -> tuple[Tensor, Tensor]:
        kept = functional.hardshrink(spectrum, THRESHOLD)
        kept[:, 0, 0] = spectrum[:, 0, 0]
        return kept, 1 / kept.sign().abs_().sum((1, 2)).clamp_min(1)  # sparse groups count more

    return filter_groups([noisy], groups, _spline_wavelets(), threshold, KAISER)


def wiener_stage(noisy: Tensor, basic: Tensor) -> Tensor:
    """Group again, and take each coefficient's power from the first stage's ``basic`` estimate."""

    def wiener(spectrum: Tensor, pilot: Tensor) -> tuple[Tensor, Tensor]:
        power = pilot.square()
        gain = power / (power + 1)
        return gain * spectrum, 1 / gain.square().sum((1, 2)).clamp_min(1)

    groups = find_groups(basic, 32, 3, limit=(0.08 * _contrast(basic)) ** 2)
    return filter_groups([noisy, basic], groups, cosine_basis(PATCH), wiener, KAISER)


def _contrast(image: Tensor) -> float:
    return float(image.max() - image.min())


@cache
def _spline_wavelets() -> Tensor:
    """The periodic bior1.5 transform as a matrix, with rows of unit norm."""
    low, bands = np.eye(PATCH), []
    while len(low) > 1:
        low, high = pywt.dwt(low, "bior1.5", "periodization", axis=0)
        bands.append(high)
    return functional.normalize(torch.tensor(np.vstack([low, *reversed(bands)])))


def dictionary_denoiser(images: Tensor, sigmas: Tensor) -> Tensor:
    """An overcomplete dictionary, learned from each image (Elad and Aharon 2006)."""
    pairs = zip(images, sigmas.flatten(), strict=True)
    return torch.stack([sigma * _by_dictionary(image / sigma) for image, sigma in pairs])


def sparse_code(patches: Tensor, atoms: Tensor, tolerance: float) -> Tensor:
    """Orthogonal matching pursuit: add unit ``atoms`` until the squared error ≤ ``tolerance``."""
    codes = patches.new_zeros(len(patches), len(atoms))
    active = torch.arange(len(patches), device=patches.device)
    chosen, residual = active.new_zeros(len(patches), 0), patches
    for count in range(1, MAX_ATOMS + 1):
        unfinished = residual.square().sum(1) > tolerance
        active, chosen, residual = active[unfinished], chosen[unfinished], residual[unfinished]
        best = (residual @ atoms.T).abs_().scatter_(1, chosen, -1).max(1, keepdim=True).indices
        chosen = torch.cat([chosen, best], dim=1)
        used = atoms[chosen]
        gram = used @ used.mT + 1e-6 * torch.eye(count, device=atoms.device)
        coefficients = torch.linalg.solve(gram, used @ patches[active, :, None])[..., 0]
        codes[active[:, None], chosen] = coefficients
        residual = patches[active] - (coefficients[..., None] * used).sum(1)
    return codes


def _by_dictionary(noisy: Tensor) -> Tensor:
    """Denoise an image whose noise has standard deviation 1."""
    rows, cols = noisy.shape
    margin = (ATOM_SIDE - 2, ATOM_SIDE - 1, ATOM_SIDE - 2, ATOM_SIDE - 1)
    padded = functional.pad(noisy[None], margin, mode="replicate")
    patches = functional.unfold(padded, ATOM_SIDE, stride=2).T
    means = patches.mean(1, keepdim=True)
    patches, tolerance = (patches - means).contiguous(), (1.15 * ATOM_SIDE) ** 2

    atoms, examples = _cosines().to(noisy), patches[:: len(patches) // EXAMPLES + 1]
    for _ in range(UPDATES):  # Engan's method of optimal directions; unused atoms stay as they are
        codes = sparse_code(examples, atoms, tolerance)
        usage = codes.T @ codes
        damping = (1e-3 * usage.diagonal() + 100).diag()
        atoms = torch.linalg.solve(usage + damping, codes.T @ examples + damping @ atoms)
        atoms = functional.normalize(atoms)

    chunks = patches.split(PATCHES_PER_CHUNK)
    clean = means + torch.cat([sparse_code(chunk, atoms, tolerance) @ atoms for chunk in chunks])
    total = functional.fold(clean.T, padded.shape[1:], ATOM_SIDE, stride=2)[0]
    return total[ATOM_SIDE - 2 :, ATOM_SIDE - 2 :][:rows, :cols] / (ATOM_SIDE // 2) ** 2


def _cosines() -> Tensor:
    """The initial dictionary: an overcomplete DCT without its constant atom."""
    waves = torch.cos(
        torch.pi * torch.arange(WAVES)[:, None] * (torch.arange(ATOM_SIDE) + 0.5) / WAVES
    )
    atoms = torch.kron(waves, waves)[1:]
    return functional.normalize(atoms - atoms.mean(1, keepdim=True))
