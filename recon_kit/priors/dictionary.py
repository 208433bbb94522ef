"""Denoising with an overcomplete dictionary learned from the image (Elad and Aharon 2006)."""

import torch
from torch import Tensor
from torch.nn import functional

PATCH, WAVES = 6, 10  # 99 atoms for patches of 36 pixels
MAX_ATOMS = 8  # in one patch
UPDATES, EXAMPLES = 4, 3000
PATCHES_PER_CHUNK = 4096


def dictionary_denoiser(images: Tensor, sigmas: Tensor) -> Tensor:
    pairs = zip(images, sigmas.flatten(), strict=True)
    return torch.stack([sigma * _denoise(image / sigma) for image, sigma in pairs])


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


def _denoise(noisy: Tensor) -> Tensor:
    """Denoise an image whose noise has standard deviation 1."""
    rows, cols = noisy.shape
    margin = (PATCH - 2, PATCH - 1, PATCH - 2, PATCH - 1)
    padded = functional.pad(noisy[None], margin, mode="replicate")
    patches = functional.unfold(padded, PATCH, stride=2).T
    means = patches.mean(1, keepdim=True)
    patches, tolerance = (patches - means).contiguous(), (1.15 * PATCH) ** 2

    atoms, examples = _cosines().to(noisy), patches[:: len(patches) // EXAMPLES + 1]
    for _ in range(UPDATES):  # Engan's method of optimal directions; unused atoms stay as they are
        codes = sparse_code(examples, atoms, tolerance)
        usage = codes.T @ codes
        damping = (1e-3 * usage.diagonal() + 100).diag()
        atoms = torch.linalg.solve(usage + damping, codes.T @ examples + damping @ atoms)
        atoms = functional.normalize(atoms)

    chunks = patches.split(PATCHES_PER_CHUNK)
    clean = means + torch.cat([sparse_code(chunk, atoms, tolerance) @ atoms for chunk in chunks])
    total = functional.fold(clean.T, padded.shape[1:], PATCH, stride=2)[0]
    return total[PATCH - 2 :, PATCH - 2 :][:rows, :cols] / (PATCH // 2) ** 2


def _cosines() -> Tensor:
    """The initial dictionary: an overcomplete DCT without its constant atom."""
    waves = torch.cos(torch.pi * torch.arange(WAVES)[:, None] * (torch.arange(PATCH) + 0.5) / WAVES)
    atoms = torch.kron(waves, waves)[1:]
    return functional.normalize(atoms - atoms.mean(1, keepdim=True))
