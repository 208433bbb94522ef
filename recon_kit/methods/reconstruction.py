"""``reconstruct``: look up a method, batch the scans, run the iterates and keep their history."""

import time
from collections.abc import Callable, Hashable, Sequence
from itertools import islice
from typing import Any, overload

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from recon_kit.arrays import Array, as_array, check_number
from recon_kit.devices import choose_device
from recon_kit.methods.plan import Plan
from recon_kit.methods.registry import look_up
from recon_kit.methods.result import Result, as_history, check_finite
from recon_kit.physics.pet import PETScan
from recon_kit.physics.scan import Scan, stack, total

# Pixels in one batch. On a CPU, more than this no longer fits the cache.
BATCH_PIXELS = {"cpu": 4 * 256**2, "mps": 8 * 256**2, "cuda": 16 * 256**2}


@overload
def reconstruct(scan: Scan, method: str = ..., **options: Any) -> Result: ...
@overload
def reconstruct(scan: Sequence[Scan], method: str = ..., **options: Any) -> list[Result]: ...
def reconstruct(
    scan: Scan | Sequence[Scan],
    method: str = "auto",
    *,
    peak: float | None = None,
    callback: Callable[[Array], object] | None = None,
    progress: bool = False,
    device: str | torch.device | None = None,
    **options: Any,
) -> Result | list[Result]:
    """Reconstruct a scan; or a list of them, such as a stack of slices, in batches.

    ``peak`` is the intensity that the priors take as white; by default it comes from the data.
    ``callback(image)`` sees every iterate of a single scan. Other ``options`` go to the method.

    >>> import recon_kit as rk
    >>> scan = rk.simulate_mri(np.ones((16, 16)), rk.radial_mask((16, 16), lines=4))
    >>> bool(np.allclose(rk.reconstruct(scan, method="zero-filled").image, 1))
    True
    """
    scans: list[Any] = list(scan) if isinstance(scan, list | tuple) else [scan]
    make_plan = look_up(method, scans, options).plan
    if callback is not None and not isinstance(scan, Scan):
        raise ValueError("A callback follows one scan. Reconstruct the scans one at a time.")
    if peak is not None:
        peak = check_number(peak, "peak", positive=True)
    device = choose_device(device)
    settings = options if peak is None else options | {"peak": peak}

    results: dict[int, Result] = {}
    layout = "{percentage:3.0f}% of {total} |{bar:20}| {elapsed} spent, {remaining} left"
    with torch.no_grad(), tqdm(total=len(scans), bar_format=layout, disable=not progress) as bar:
        for positions in _batches(scans, device):
            started = time.perf_counter()
            batch = stack([scans[position] for position in positions], device)
            unit = batch._peak() if peak is None else torch.full((1, 1, 1), peak, device=device)
            scaled = dict(options)
            if options.get("start") is not None:
                scaled["start"] = _start(options["start"], batch) / unit
            plan = make_plan(batch._divided_by(unit), **scaled)
            finished = _run(plan, batch, unit, started, callback, bar)
            for position, parts in zip(positions, finished, strict=True):
                results[position] = Result(*parts, method, dict(settings))
    return results[0] if isinstance(scan, Scan) else [results[p] for p in range(len(scans))]


def _batches(scans: Sequence[Scan], device: torch.device) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for position, scan in enumerate(scans):
        groups.setdefault(scan._geometry(), []).append(position)
    batches = []
    for group in groups.values():
        rows, cols = scans[group[0]].shape
        size = max(BATCH_PIXELS[device.type] // (rows * cols), 1)
        batches += [group[at : at + size] for at in range(0, len(group), size)]
    return batches


def _start(given: Any, batch: Scan) -> Tensor:
    image = batch._image(as_array(given, "start image"))
    if batch.real and image.is_complex():
        raise ValueError("The start image is complex, but this scan's image is real.")
    if batch._kind != "mri" and image.min() < 0:
        raise ValueError("The start image for this scan must not be negative. Clip it at 0.")
    if isinstance(batch, PETScan):
        return torch.where(image > 0, image, 0.05 * batch._flat_image())  # EM never lifts a zero
    return (image if batch.real else image.to(torch.complex64)).expand(len(batch.measured), -1, -1)


def _run(
    plan: Plan,
    batch: Scan,
    unit: Tensor,
    started: float,
    callback: Callable[[Array], object] | None,
    bar: tqdm,
) -> list[tuple[Array, Any]]:
    """Each image with its history. An image that has converged is kept as it is from then on."""
    count, done = len(batch.measured), bar.n
    images = np.zeros((count, *batch.shape), np.float32 if batch.real else np.complex64)
    rows: list[list[dict[str, float]]] = [[] for _ in range(count)]
    running = list(range(count))
    previous = None
    # No prior may fill a blank.
    unit = unit * (batch.measured != 0).flatten(1).any(1)[:, None, None]
    for image, notes in islice(plan.iterates, plan.iterations):
        step = image if previous is None else image - previous
        change = (total(step.abs().square()) / total(image.abs().square()).clamp_min(1e-30)).sqrt()
        previous, image = image, image * unit
        columns = {"change": change, "cost": batch.cost(image), **notes}
        values = {name: column.flatten().tolist() for name, column in columns.items()}
        for n in running:
            row = {"seconds": time.perf_counter() - started}
            rows[n].append(row | {name: column[n] for name, column in values.items()})
        images[running] = image[running].cpu().numpy()
        if callback is not None:
            callback(batch._cropped(images[0]))
        bar.update(round(done + count * len(rows[running[0]]) / plan.iterations, 1) - bar.n)
        converged = values.get("converged", [False] * count)
        running = [n for n in running if not (converged[n] or values["change"][n] < plan.tolerance)]
        if not running:
            break
    bar.update(done + count - bar.n)
    pairs = zip(check_finite(images), rows, strict=True)
    return [(batch._cropped(image), as_history(history)) for image, history in pairs]
