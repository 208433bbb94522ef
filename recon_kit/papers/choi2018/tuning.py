"""The same search for each joint or separate method, on one pair of scans."""

from collections.abc import Mapping
from typing import Any

from recon_kit.arrays import Array
from recon_kit.metrics import psnr
from recon_kit.papers.choi2018.experiments import halves
from recon_kit.study.benchmark import Benchmark
from recon_kit.study.case import Case
from recon_kit.study.tuning import Tuned, tune


def tuned(
    settings: Mapping[str, Any], case: Case, trials: int, start: Mapping[str, float]
) -> Tuned:
    """The factors, within four times ``start``, that give the best mean of the two PSNRs."""
    benchmark = Benchmark(cases=lambda *_: {"": [case]}, score=_mean_psnr)
    ranges = {name: (value / 4, value * 4) for name, value in start.items()}
    return tune(settings, ranges, on=benchmark, trials=trials, start=start)


def _mean_psnr(both: Array, case: Case) -> dict[str, float]:
    return {"psnr": sum(map(psnr, halves(both).values(), halves(case.truth).values())) / 2}
