"""The loop that all methods share: it runs a solver, stops it, and records the history."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from recon_kit.methods.result import as_history
from recon_kit.physics.batch import total

Iterate = tuple[Tensor, dict[str, Tensor]]  # a batch of images, and numbers for their history
DIVERGED = 25  # times the cost of an empty image, or of the first iterate if that is more


@dataclass(frozen=True)
class Plan:
    """What a method returns: its ``iterates``, of which at most ``iterations`` are taken.

    An image stops when its relative change is below ``tolerance``, or it is marked ``converged``.
    ``chosen`` holds the settings that the method chose: one value, or a tensor or list by scan.
    """

    iterates: Iterator[Iterate]
    iterations: int
    tolerance: float = 0.0
    chosen: Mapping[str, Any] = field(default_factory=dict)
    warning: str | None = None  # for the user, about the whole batch
    notices: Mapping[int, str] = field(default_factory=dict)  # the same, by a scan's position

    def last_image(self) -> Tensor:
        """Run all iterations and return the last image, for use by another method."""
        return deque(islice(self.iterates, self.iterations), maxlen=1)[0][0]


def unannotated(images: Iterable[Tensor]) -> Iterator[Iterate]:
    return ((image, {}) for image in images)


def drive(
    plan: Plan,
    unit: Tensor,
    cost: Callable[[Tensor], Tensor],
    started: float,
    watch: Callable[[Tensor, float], object] | None = None,
) -> tuple[Tensor, list[Any]]:
    """The last images, times ``unit``, and a history table for each.

    ``cost`` scores a batch in those units, ``started`` is the time at which the work began, and
    ``watch`` receives each iterate and the fraction of the iterations that is done.
    """
    rows: list[list[dict[str, float]]] = [[] for _ in unit]
    running = torch.ones_like(unit, dtype=torch.bool)
    for k, (iterate, notes) in enumerate(islice(plan.iterates, plan.iterations)):
        if k == 0:
            previous, images = torch.zeros_like(iterate), torch.zeros_like(iterate)
            cost_limit = DIVERGED * torch.maximum(cost(images).abs(), cost(iterate * unit).abs())
        size = total(iterate.abs().square()).clamp_min(1e-30)
        change = (total((iterate - previous).abs().square()) / size).sqrt()
        previous, images = iterate, torch.where(running, iterate * unit, images)
        columns = {"change": change, "cost": cost(images), **notes}
        diverged = ~images.isfinite().flatten(1).all(1) | (columns["cost"] > cost_limit)
        was_running = running
        running = running & ~(change < plan.tolerance)
        if "converged" in notes:
            running = running & ~notes["converged"].reshape(-1, 1, 1)
        # All numbers are read at once, so that a GPU is waited for only once in an iteration.
        numbers = [diverged, was_running, running, *columns.values()]
        table = torch.stack([each.flatten().expand(len(unit)).float() for each in numbers]).cpu()
        if table[0].any():
            raise FloatingPointError(
                f"The iterations diverged at step {k + 1}. Use settings nearer to the defaults,"
                " and check the scan's geometry and units, and any denoiser of your own."
            )
        values = {
            name: row.to(column.dtype).tolist()
            for (name, column), row in zip(columns.items(), table[3:], strict=True)
        }
        for n in table[1].nonzero().flatten().tolist():
            row = {"seconds": time.perf_counter() - started}
            rows[n].append(row | {name: column[n] for name, column in values.items()})
        if watch is not None:
            paused = time.perf_counter()
            watch(images, (k + 1) / plan.iterations)
            started += time.perf_counter() - paused  # watching is not part of the method's time
        if not table[2].any():
            break
    return images, [as_history(each) for each in rows]


def unless_blank(unit: Tensor, measured: Tensor) -> Tensor:
    """Set the unit to zero for scans whose data is all zero, so that their image is zero too."""
    return unit * (measured != 0).flatten(1).any(1)[:, None, None]
