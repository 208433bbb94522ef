"""Measure one entry in a process of its own, so that its peak memory is its own too.

    python -m benchmarks.worker MODULE ENTRY INPUTS.npz

An entry is a function of the inputs that yields rows of results. They are printed as JSON.
"""

import importlib
import json
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import coil_scoring

Inputs = Mapping[str, Any]
Rows = Iterator[dict[str, Any]]
MIN_GAIN = 0.02  # dB; a search for a weight ends where a further step gains less


def seconds(call: Callable[[], object], repeats: int = 9) -> float:
    """The median time of ``call``, after one run to warm up."""
    call()
    return float(np.median([timed(call)[1] for _ in range(repeats)]))


def timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return call(*arguments), time.perf_counter() - started


def psnr(image: Any, truth: Any) -> float:
    """As ``recon_kit.psnr``, which the peers' environment does not have."""
    return float(-10 * np.log10(np.mean((np.clip(np.real(image), 0, 1) - truth) ** 2)))


def climb(
    score: Callable[..., float], start: tuple[float, ...], factor: float = 2
) -> tuple[float, ...]:
    """Multiply or divide one weight at a time by ``factor``, until no such step raises the score.

    The search has no ends at which it could stop too early. ``score(*weights)`` is in dB.
    """

    def weights(steps: Sequence[int]) -> tuple[float, ...]:
        return tuple(float(f"{x * factor**n:.3g}") for x, n in zip(start, steps, strict=True))

    at = cache(lambda steps: score(*weights(steps)))
    here = (0,) * len(start)
    while True:
        moves = (
            (*here[:axis], here[axis] + step, *here[axis + 1 :])
            for axis in range(len(here))
            for step in (1, -1)
        )
        better = next((moved for moved in moves if at(moved) > at(here) + MIN_GAIN), None)
        if better is None:
            return weights(here)
        here = better


def best_weight(score: Callable[[Any], float], start: float | None, factor: float) -> Any:
    """A method that has nothing to tune has no ``start``."""
    return None if start is None else climb(score, (start,), factor)[0]


def contest(
    inputs: Inputs,
    task: str,
    prepare: Callable[[Any, Any], Any],
    solve: Callable[[Any, Any, Any], Any],
    efforts: Sequence[Any],
    start: float | None = None,
    factor: float = 2,
) -> Rows:
    """For each effort, :func:`climb` to the best weight on validation data, and score on test data.

    ``prepare(truth, measurement)`` makes a problem, untimed; ``solve(problem, effort, weight)``
    reconstructs it.
    """

    def problems(split: str) -> list[tuple[Any, Any]]:
        pairs = zip(inputs[f"{task}_{split}_truth"], inputs[f"{task}_{split}_data"], strict=True)
        return [(truth, prepare(truth, data)) for truth, data in pairs]

    def quality(effort: Any, weight: float) -> float:
        return float(np.mean([psnr(solve(each, effort, weight), x) for x, each in validation]))

    validation, test = problems("validation"), problems("test")
    solve(validation[0][1], efforts[0], start)  # warm up
    for effort in efforts:
        best = best_weight(partial(quality, effort), start, factor)
        runs = [(truth, *timed(solve, problem, effort, best)) for truth, problem in test]
        yield {
            "task": task,
            "effort": effort,
            "setting": best,
            "psnr": np.mean([psnr(image, truth) for truth, image, _ in runs]),
            "seconds": np.median([elapsed for *_, elapsed in runs]),
        }


def measured_contest(
    inputs: Inputs,
    prepare: Callable[[Any], Any],
    solve: Callable[[Any, Any], Any],
    start: float | None = None,
    factor: float = 2,
    task: str = "measured",
) -> Rows:
    """Each undersampled scan of several coils. A peer is given its best weight on that very scan.

    The time is that of ``prepare(kspace)``, which calibrates, and of one ``solve``.
    """

    def best_row(full: Any, sampling: str) -> dict[str, Any]:
        problem, setup = timed(prepare, full * coil_scoring.columns(full.shape[-1], sampling))

        @cache
        def row(weight: float | None) -> dict[str, Any]:
            image, elapsed = timed(solve, problem, weight)
            scores = coil_scoring.scores(image, full)
            return {"setting": weight, "seconds": setup + elapsed, **scores}

        return row(best_weight(lambda weight: row(weight)["psnr"], start, factor))

    solve(prepare(inputs["measured_brain"][:, 91:139, 66:114]), start)  # warm up
    for name, sampling in coil_scoring.TASKS[task]:
        best = best_row(inputs[f"{task}_{name}"], sampling)
        yield {"task": task, "effort": f"{name} {sampling}"} | best


def withheld_contest(
    inputs: Inputs,
    solve: Callable[[Any, Any, Any], Any],
    efforts: Sequence[Any],
    start: float | None = None,
    factor: float = 2,
) -> Rows:
    """The relative error on measured samples that ``solve``, which gives coil images, never saw.

    The weight is chosen on a second set of withheld samples, with the first still hidden.
    """
    kspace, test, validation = (inputs[f"withheld_{x}"] for x in ("data", "test", "validation"))

    def error(images: Any, hidden: Any) -> float:
        shifted = np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho")
        miss = (np.fft.fftshift(shifted, (1, 2)) - kspace)[:, hidden]
        return float(np.linalg.norm(miss) / np.linalg.norm(kspace[:, hidden]))

    def quality(effort: Any, weight: float) -> float:
        return float(-20 * np.log10(error(solve(fewer, effort, weight), validation)))

    fewer = kspace * ~(test | validation)
    for effort in efforts:
        best = best_weight(partial(quality, effort), start, factor)
        images, time = timed(solve, kspace * ~test, effort, best)
        row = {"task": "withheld", "effort": effort, "setting": best}
        yield row | {"error": error(images, test), "seconds": time}


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    module, entry, path = sys.argv[1:]
    with np.load(path) as inputs:
        for row in getattr(importlib.import_module(f"benchmarks.{module}"), entry)(inputs):
            print(json.dumps(row | {"peak MB": round(peak_megabytes())}), flush=True)
