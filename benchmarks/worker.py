"""Measure one entry in a process of its own, so that its peak memory is its own too.

    python -m benchmarks.worker MODULE ENTRY INPUTS.npz

An entry is a function of the inputs that yields rows of results. They are printed as JSON.
"""

import importlib
import json
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import coil_scoring

Inputs = Mapping[str, Any]
Rows = Iterator[dict[str, Any]]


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


def contest(
    inputs: Inputs,
    task: str,
    prepare: Callable[[Any, Any], Any],
    solve: Callable[[Any, Any, Any], Any],
    efforts: Sequence[Any],
    settings: Sequence[Any] = (None,),
) -> Rows:
    """For each effort, choose the best setting on validation data, then score it on test data.

    ``prepare(truth, measurement)`` makes a problem, untimed; ``solve(problem, effort, setting)``
    reconstructs it.
    """

    def problems(split: str) -> list[tuple[Any, Any]]:
        pairs = zip(inputs[f"{task}_{split}_truth"], inputs[f"{task}_{split}_data"], strict=True)
        return [(truth, prepare(truth, data)) for truth, data in pairs]

    validation, test = problems("validation"), problems("test")
    solve(validation[0][1], efforts[0], settings[0])  # warm up
    for effort in efforts:
        best = settings[0]
        if len(settings) > 1:
            quality = [sum(psnr(solve(p, effort, s), x) for x, p in validation) for s in settings]
            best = settings[int(np.argmax(quality))]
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
    weights: Sequence[Any] = (None,),
    task: str = "measured",
) -> Rows:
    """Each undersampled scan of several coils. A peer is given its best weight on that very scan.

    The time is that of ``prepare(kspace)``, which calibrates, and of one ``solve``.
    """
    solve(prepare(inputs["measured_brain"][:, 91:139, 66:114]), weights[0])  # warm up
    for name, sampling in coil_scoring.TASKS[task]:
        full = inputs[f"{task}_{name}"]
        problem, setup = timed(prepare, full * coil_scoring.columns(full.shape[-1], sampling))
        rows = [
            {"setting": weight, "seconds": setup + elapsed, **coil_scoring.scores(image, full)}
            for weight in weights
            for image, elapsed in [timed(solve, problem, weight)]
        ]
        yield {"task": task, "effort": f"{name} {sampling}"} | max(rows, key=itemgetter("psnr"))


def withheld_contest(
    inputs: Inputs,
    solve: Callable[[Any, Any, Any], Any],
    efforts: Sequence[Any],
    settings: Sequence[Any] = (None,),
) -> Rows:
    """The relative error on measured samples that ``solve``, which gives coil images, never saw.

    The setting is chosen on a second set of withheld samples, with the first still hidden.
    """
    kspace, test, validation = (inputs[f"withheld_{x}"] for x in ("data", "test", "validation"))

    def error(images: Any, hidden: Any) -> float:
        shifted = np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho")
        miss = (np.fft.fftshift(shifted, (1, 2)) - kspace)[:, hidden]
        return float(np.linalg.norm(miss) / np.linalg.norm(kspace[:, hidden]))

    fewer = kspace * ~(test | validation)
    for effort in efforts:
        best = min(settings, key=lambda each: error(solve(fewer, effort, each), validation))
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
