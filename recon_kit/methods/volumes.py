"""Neighbouring PET slices as one volume: which scans can be, and its slabs."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from recon_kit.physics.scan import Scan

REGIMES = ("pet", "image")
SLAB_PIXELS = 32 * 256**2  # at most this much of a volume is reconstructed at once
MARGIN = 2  # slices at each end of a slab that are there only as neighbours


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
