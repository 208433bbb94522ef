"""Which scans are reconstructed together: slices, the slabs of a volume, or a whole series."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from recon_kit.methods.driver import Plan, unless_blank
from recon_kit.methods.series import calibrated_frames, checked_series, series_plan
from recon_kit.physics.mri.series import stacked_frames, with_refined_maps
from recon_kit.physics.scan import Scan, selected, stack

# Pixels in one batch. On a CPU, more than this no longer fits the cache.
BATCH_PIXELS = {"cpu": 4 * 256**2, "mps": 8 * 256**2, "cuda": 32 * 256**2}
REGIMES = ("pet", "image")
SLAB_PIXELS = 32 * 256**2  # at most this much of a volume is reconstructed at once
MARGIN = 2  # slices at each end of a slab that are there only as neighbours


class Batch(NamedTuple):
    scan: Scan  # stacked
    unit: Tensor  # the intensity that the priors take as white
    positions: Sequence[int]  # of its scans in the user's list
    kept: Sequence[int]  # the positions whose results are kept
    is_volume: bool = False
    plan: Callable[..., Plan] | None = None  # For a series, it replaces the method's own.
    decisions: Mapping[str, Any] = {}


def slice_batches(
    scans: Mapping[int, Scan],
    device: torch.device,
    peak: float | None,
    is_volume: bool = False,
) -> Iterator[Batch]:
    """The calibrated ``scans`` are given by their positions."""
    groups: dict[Hashable, list[int]] = {}
    for position, scan in scans.items():
        groups.setdefault(scan.batch_key(), []).append(position)
    for group in groups.values():
        shape = scans[group[0]].shape
        size = max(BATCH_PIXELS[device.type] // math.prod(shape), 1)
        parts = [(group[first : first + size],) * 2 for first in range(0, len(group), size)]
        # The slices of a volume are all in one group.
        for positions, kept in slabs(len(group), shape) if is_volume else parts:
            scan = stack([scans[position] for position in positions], device)
            yield Batch(scan, _unit(scan, peak), positions, kept, is_volume)


def series_batches(
    scans: Sequence[Scan],
    device: torch.device,
    method: str,
    options: dict[str, Any],
    peak: float | None,
) -> Iterator[Batch]:
    """All frames as one batch. Those that gain nothing from the others follow, as slices."""
    series = stacked_frames(calibrated_frames(scans), device)
    unit = _unit(series, peak)
    if not series.noise_follows_uptake:  # The planes through time need one scale for all frames.
        highest = unless_blank(unit, series.measured).max()
        unit = torch.where(highest > 0, highest, unit)
    related, trial = checked_series(method, series.rescaled(unit), options)
    alone = [at for at in range(len(scans)) if at not in related]
    if related:
        series, plan = with_refined_maps(series, unit * trial), partial(series_plan, method, trial)
        decisions = {"neighbour_weight": 1.0}
        yield Batch(series, unit, range(len(scans)), related, plan=plan, decisions=decisions)
    if alone:
        which = f"Frames {[at + 1 for at in alone]}" if related else "The frames"
        warnings.warn(
            f"{which} were reconstructed one by one, since the other frames did not help to predict"
            " their withheld data. They may be unrelated, or all have the same sampling.",
            stacklevel=4,
        )
    decisions, calibrated = {"neighbour_weight": 0.0}, {}
    for at in alone:
        try:
            calibrated[at] = scans[at].calibrated()
        except ValueError:  # A frame without central lines keeps the shared calibration.
            frame = selected(series, slice(at, at + 1))
            yield Batch(frame, _unit(frame, peak), [at], [at], decisions=decisions)
    for batch in slice_batches(calibrated, device, peak):
        yield batch._replace(decisions=decisions)


def _unit(scan: Scan, peak: float | None) -> Tensor:
    if peak is None:
        return scan.peak()
    return torch.full((len(scan.measured), 1, 1), peak, device=scan.measured.device)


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
