"""Neighbouring PET slices as one volume, with a prior across them from a 2-D denoiser."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count, pairwise

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor

from recon_kit.physics.scan import Scan
from recon_kit.solvers.pam import Denoiser

REGIMES = ("pet", "image")
SLAB_PIXELS = 32 * 256**2  # at most this much of a volume is reconstructed at once
MARGIN = 2  # slices at each end of a slab that are there only as neighbours
BLOCK = 6  # slices in one cosine transform


def check_volume(scans: Sequence[Scan], method: str) -> None:
    if method != "auto":
        raise ValueError(f"volume=True needs the method 'auto', and not {method!r}.")
    for number, scan in enumerate(scans, 1):
        if scan.regime not in REGIMES:
            raise ValueError(f"volume=True is for PET, and not for {scan!r}.")
        if scan.batch_key() != scans[0].batch_key():
            raise ValueError(
                f"The slices of a volume must have one size, geometry and model, but scan {number}"
                " differs from the first."
            )


def slabs(slices: int, shape: Sequence[int]) -> Iterator[tuple[range, range]]:
    """Overlapping parts of a volume: the slices to reconstruct, and those of them to keep."""
    most = max(SLAB_PIXELS // math.prod(shape), 4 * MARGIN)
    parts = 1 if slices <= most else math.ceil(slices / (most - 2 * MARGIN))
    for first, end in pairwise(slices * part // parts for part in range(parts + 1)):
        yield range(max(first - MARGIN, 0), min(end + MARGIN, slices)), range(first, end)


def across_slices(new_denoiser: Callable[[], Denoiser]) -> Denoiser:
    """The mean of two views of a volume, whose slices all have one noise level.

    One view is a cosine transform along blocks of slices, which gathers what they share and leaves
    their noise as it is. The other is from the side: along the rows and the columns in turn.
    """
    from_above, from_the_side, calls = new_denoiser(), new_denoiser(), count()

    def apply(volume: Tensor, sigma: Tensor) -> Tensor:
        call = next(calls)
        lengths = np.diff([0, *range(1 + call % BLOCK, len(volume), BLOCK), len(volume)])
        blocks = (torch.from_numpy(dct(np.eye(n), axis=0, norm="ortho")) for n in lengths)
        transform = torch.block_diag(*blocks).float().to(volume.device)
        bands = from_above(torch.tensordot(transform, volume, 1), sigma)
        # A mirrored slice at each end keeps the denoiser's circular shifts from joining the ends.
        axis = 1 + call // 2 % 2
        planes = torch.cat([volume[:1], volume, volume[-1:]]).transpose(0, axis)
        planes = from_the_side(planes, sigma[:1].expand(len(planes), 1, 1))
        return (torch.tensordot(transform.T, bands, 1) + planes.transpose(0, axis)[1:-1]) / 2

    return apply
