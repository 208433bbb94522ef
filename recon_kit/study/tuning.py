"""One search for a method's settings, so that every method gets the same tuning budget."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import optimize
from scipy.stats import qmc

from recon_kit.arrays import Array, check_count
from recon_kit.study.benchmark import Case, Method, Metrics, People, benchmark_of
from recon_kit.study.runner import run_cases, settings_of
from recon_kit.study.tables import score_table

EXPLORED = 0.35  # the share of the trials that is spread over the ranges, before the local search
END_MARGIN = 0.02  # This share of a range counts as its end.
SPAN = 3.2  # A search around a value goes this factor below it, and this factor above it.
_tuned_on: set[str] = set()  # the data that ``tune`` has seen in this process


class Tuned(dict[str, Any]):
    """The best settings. ``trials`` is a table of all that were tried, with their mean scores.

    ``at_an_end`` names each setting that is best at an end of its range, which may be too narrow.
    """

    trials: pd.DataFrame
    at_an_end: list[str]


def tune(
    method: Method,
    ranges: Mapping[str, Sequence[Any]],
    *,
    on: Any,
    trials: int = 20,
    profile: str = "paper",
    start: Mapping[str, Any] | None = None,
    metrics: Metrics | None = None,
    people: People | None = None,
) -> Tuned:
    """The settings with which a method scores best on the validation cases of a benchmark.

    The first trials are spread over the ranges. The others refine the best of them, by SciPy's
    COBYQA. The search is the same for every method, and gives the same result each time.

    Args:
        method: A name, a dict of settings, or a function ``(scan, **settings) → image``.
        ranges: For each setting, ``(low, high)`` or a list of choices. A range that spans a factor
            of 10 or more is searched on a logarithmic scale. One of two integers, other than
            ``(0, 1)``, gives integers.
        on: A benchmark's name or your own cases, as for :func:`compare`.
        trials: How many settings are tried. Give every method that you compare the same number.
        profile: "paper" for the full data, or "quick" for small built-in stand-ins.
        start: Settings for the first trial, such as the method's defaults.
        metrics: Your own, as for :func:`compare`. The first one decides.
        people: Each case's person, as for :func:`compare`.
    """
    if not ranges:
        raise ValueError('Name at least one setting to tune, as in {"weight": (0.001, 0.1)}.')
    scales = {name: _Scale(name, values) for name, values in ranges.items()}
    benchmark, fixed = benchmark_of(on, profile, metrics, people), settings_of(method)
    check_count(trials, "trials")
    groups = benchmark.cases(profile, "validation")
    cases = [case for group in groups.values() for case in group]
    _tuned_on.update(map(_data_hash, cases))
    tried: list[tuple[dict[str, Any], dict[str, float]]] = []
    causes = ["Their scores were NaN."]

    def loss(settings: dict[str, Any]) -> float:
        try:
            results = run_cases(cases, {"": fixed | settings})
        except FloatingPointError as error:  # A trial that diverges is recorded without a score.
            causes.append(f"The last cause: {error}")
            tried.append((settings, {}))
            return math.inf
        table = score_table(results, cases, benchmark.score)
        means = benchmark.means(table)
        tried.append((settings, {**means, "seconds": table["seconds"].mean()}))
        value = means.iloc[0] if means.index[0] in benchmark.lower_is_better else -means.iloc[0]
        return math.inf if math.isnan(value) else value

    losses = _search(loss, scales, trials, start or {})
    if min(losses) == math.inf:
        raise FloatingPointError(
            f"All {len(tried)} trials diverged. Choose narrower ranges. {causes[-1]}"
        )
    best = Tuned(tried[int(np.argmin(losses))][0])
    rows = [settings | means for settings, means in tried]
    best.trials = pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="trial"))
    best.at_an_end = [name for name, scale in scales.items() if scale.is_an_end(best[name])]
    return best


def ranges_around(start: Mapping[str, float]) -> dict[str, tuple[float, float]]:
    return {name: (value / SPAN, value * SPAN) for name, value in start.items()}


def was_tuned_on(case: Case) -> bool:
    return _data_hash(case) in _tuned_on


def _data_hash(case: Case) -> str:
    return joblib.hash([scan.data for scan in case.scans])


class _Scale:
    """Maps the interval from 0 to 1 onto the values of one setting."""

    def __init__(self, name: str, values: Any) -> None:
        self.choices = list(values) if isinstance(values, list | range) else []
        if self.choices:
            return
        is_pair = isinstance(values, tuple) and len(values) == 2
        if not (is_pair and all(isinstance(end, Real) for end in values) and values[0] < values[1]):
            raise ValueError(
                f"The range of {name} must be (low, high) with low below high, or a list of"
                f" choices, not {values!r}."
            )
        low, high = self.ends = values
        self.whole = isinstance(low, int) and isinstance(high, int) and values != (0, 1)
        self.logarithmic = low > 0 and high >= 10 * low

    def value(self, position: float) -> Any:
        if self.choices:
            return self.choices[min(int(position * len(self.choices)), len(self.choices) - 1)]
        low, high = self.ends
        value = (
            low * (high / low) ** position if self.logarithmic else low + (high - low) * position
        )
        return round(value) if self.whole else min(max(float(f"{value:.4g}"), low), high)

    def is_an_end(self, value: Any) -> bool:
        return not self.choices and abs(self.position(value) - 0.5) > 0.5 - END_MARGIN

    def position(self, value: Any) -> float:
        if self.choices:
            return (self.choices.index(value) + 0.5) / len(self.choices)
        low, high, value = (math.log(x) if self.logarithmic else x for x in (*self.ends, value))
        return min(max((value - low) / (high - low), 0), 1)


def _search(
    loss: Callable[[dict[str, Any]], float],
    scales: Mapping[str, _Scale],
    trials: int,
    start: Mapping[str, Any],
) -> list[float]:
    """The loss of each trial. No setting is tried twice, so a small grid may end early."""
    losses: dict[str, float] = {}
    points: list[Array] = []

    def at(point: Array) -> float:
        pairs = zip(scales.items(), point.clip(0, 1).tolist(), strict=True)
        settings = {name: scale.value(position) for (name, scale), position in pairs}
        if repr(settings) not in losses and len(losses) < trials:
            losses[repr(settings)] = loss(settings)
            points.append(point.copy())
        worst = max((each for each in losses.values() if each < math.inf), default=0.0)
        return min(losses.get(repr(settings), worst), worst)

    at(np.array([s.position(start[name]) if name in start else 0.5 for name, s in scales.items()]))
    spread = iter(qmc.Halton(len(scales), seed=0).random(50 * trials))
    for point in spread:
        if len(losses) >= EXPLORED * trials:
            break
        at(point)
    optimize.minimize(
        at,
        points[int(np.argmin([*losses.values()]))],
        method="COBYQA",
        bounds=[(0, 1)] * len(scales),
        options={"initial_tr_radius": 0.15, "final_tr_radius": 0.003, "maxfev": 3 * trials},
    )
    for point in spread:  # trials that the local search did not need look for a better minimum
        at(point)
    return [*losses.values()]
