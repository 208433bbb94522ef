"""A case is a true image with its scan. A benchmark is a set of cases with their metrics."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from recon_kit.arrays import Array, as_array
from recon_kit.loading import load
from recon_kit.metrics import magnitude_scores, psnr, ssim
from recon_kit.physics.scan import Scan
from recon_kit.study.withheld import WITHHELD_SCORES, Scorer, withhold


class Case(NamedTuple):
    """A scan with its true image, on which :func:`compare` and :func:`tune` score methods.

    Args:
        name: Names the case in tables. Each case in a list needs a different one.
        truth: The true image (rows, cols), or (frames, rows, cols) for a series.
        scan: A scan; a list of the frames of a series; or a tuple of a PET and an MRI scan.
    """

    name: str
    truth: Array
    scan: Any

    @property
    def scans(self) -> tuple[Scan, ...]:
        return tuple(self.scan) if isinstance(self.scan, tuple | list) else (self.scan,)


def is_quick(profile: str) -> bool:
    if profile not in ("quick", "paper"):
        raise ValueError(f"Unknown profile {profile!r}. Choose 'quick' or 'paper'.")
    return profile == "quick"


# A method is a name, the keyword arguments of ``reconstruct``, or a function of a scan.
Method = str | Mapping[str, Any] | Callable[..., Any]
Methods = Mapping[str, Method]  # by label
Groups = dict[str, list[Case]]  # the cases of each part of a table, by its heading
Score = Callable[[Array, Case], dict[str, float]]
# By name: a function of (image, truth), and whether "higher" or "lower" is better.
Metrics = Mapping[str, tuple[Callable[[Any, Any], Any], str]]
People = Mapping[str, Any] | Callable[[str], Any]  # from a case's name to its person

BENCHMARKS = {
    "wu2024-mri": "recon_kit.papers.wu2024.experiments:MRI",
    "wu2024-pet": "recon_kit.papers.wu2024.experiments:PET",
    "ding2020": "recon_kit.papers.ding2020.experiments:BENCHMARK",
    "liu2018": "recon_kit.papers.liu2018.experiments:BENCHMARK",
    "measured-coils": "recon_kit.study.measured_coils:BENCHMARK",
    "series": "recon_kit.study.series:BENCHMARK",
    "realistic-pet": "recon_kit.study.realistic_pet:BENCHMARK",
}
PAPERS_PSNR: Metrics = {"psnr": (psnr, "higher")}
PAPERS_NOTE = "PSNR and SSIM are of the real part, clipped to [0, 1], with a peak of 1."
USERS_NOTE = "PSNR and SSIM compare magnitudes, with each truth's maximum as the peak."
# These are the columns of a comparison that are not scores.
OTHER_COLUMNS = ("group", "image", "method", "published", "difference", "low", "high", "seconds")


def papers_scores(image: Array, case: Case) -> dict[str, float]:
    return {"psnr": psnr(image, case.truth), "ssim": ssim(image, case.truth)}


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """Cases, how they are scored, and the methods that a new one is compared with."""

    cases: Callable[[str, str], Groups]  # (profile, "validation" or "test") → cases
    score: Score = papers_scores  # the first one decides
    lower_is_better: tuple[str, ...] = ()
    note: str = PAPERS_NOTE  # It defines the scores, under the table.
    baselines: Methods = field(default_factory=dict)
    reference: str | None = None  # the baseline from which differences are taken by default
    # For the full test set: the baselines' scores by image and method, and the paper's by group.
    recorded: Callable[[], pd.DataFrame] | None = None
    published: Callable[[], pd.DataFrame] | None = None
    recorded_note: str = ""
    subject: Callable[[str], Any] = str  # from a case's name; an interval averages each one first
    subjects: str = "images"  # what they are, in the plural
    averages_subjects: bool = False  # whether a mean does so too; the papers' means are over images

    def means(self, scores: pd.DataFrame) -> pd.Series:
        """The mean of each metric in one method's rows. A missing score leaves no mean."""
        values = scores.set_index("image")[metrics_in(scores)]
        if self.averages_subjects:
            values = values.groupby(self.subject).agg(lambda each: each.mean(skipna=False))
        return values.mean(skipna=False)


def metrics_in(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns if name not in OTHER_COLUMNS]


def benchmark_of(
    on: Any, profile: str, metrics: Metrics | None = None, people: People | None = None
) -> Benchmark:
    is_quick(profile)
    if isinstance(on, str):
        if on not in BENCHMARKS:
            raise ValueError(
                f"Unknown benchmark {on!r}. Choose from: {', '.join(BENCHMARKS)}; or give a list"
                " of your own cases or scans."
            )
        on = load(BENCHMARKS[on])
    benchmark = on if isinstance(on, Benchmark) else _of_users_cases(on, withholds=metrics is None)
    if people is not None:
        person = partial(_person, people)
        benchmark = replace(benchmark, subject=person, subjects="people", averages_subjects=True)
    return benchmark if metrics is None else _with_metrics(benchmark, metrics)


def _person(people: People, name: str) -> str:
    person = people(name) if callable(people) else people.get(name)
    if person is None:
        raise ValueError(f"people= gives no person for the case {name!r}.")
    return str(person)


def _with_metrics(benchmark: Benchmark, metrics: Metrics) -> Benchmark:
    """The recorded and published scores are of other metrics, so they are left out."""
    if not (isinstance(metrics, Mapping) and metrics and all(map(_is_metric, metrics.values()))):
        raise ValueError(
            'Give each metric as a function of (image, truth), and say whether "higher" or "lower"'
            ' is better, as in metrics={"error": (my_error, "lower")}.'
        )
    if taken := [name for name in metrics if name in OTHER_COLUMNS]:
        raise ValueError(f"The table has a column {taken[0]!r} already. Rename that metric.")

    def score(image: Array, case: Case) -> dict[str, float]:
        # Each metric gets copies, in case it scales them in place.
        return {
            name: float(function(image.copy(), copy(case.truth)))
            for name, (function, _) in metrics.items()
        }

    lower = tuple(name for name, (_, better) in metrics.items() if better == "lower")
    listed = ", ".join(f"{name} ({better} is better)" for name, (_, better) in metrics.items())
    note = f"The metrics are {listed}."
    return replace(benchmark, score=score, lower_is_better=lower, note=note, recorded=None)


def _is_metric(given: Any) -> bool:
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    return is_pair and callable(given[0]) and given[1] in ("higher", "lower")


def _of_users_cases(on: Any, withholds: bool) -> Benchmark:
    """``on`` is a list of cases or scans, or one such list for "validation" and one for "test"."""
    given = on if isinstance(on, Mapping) else dict.fromkeys(("validation", "test"), on)
    splits = {split: _as_cases(items) for split, items in given.items()}
    # A scan without a truth is scored in its own way, which differs for MRI and PET.
    ways = {
        "truth" if case.truth is not None else "pet" if case.scans[0].regime == "pet" else "mri"
        for found in splits.values()
        for case in found
    }
    if withholds and len(ways) > 1:
        raise ValueError(
            "These cases would be scored in different ways. Give either cases with a true"
            " image, or MRI scans, or PET scans."
        )

    def cases(_profile: str, split: str) -> Groups:
        if split not in splits:
            raise ValueError(
                f'on= has no {split!r} cases. Give {{"validation": …, "test": …}}. To group cases'
                " by person, use people=."
            )
        return {"your cases": splits[split]}

    benchmark = Benchmark(cases=cases, score=_magnitude_scores, note=USERS_NOTE, subjects="cases")
    return _on_withheld_data(benchmark, *ways) if withholds and ways - {"truth"} else benchmark


def _magnitude_scores(image: Array, case: Case) -> dict[str, float]:
    return magnitude_scores(image, case.truth)


def _on_withheld_data(benchmark: Benchmark, modality: str) -> Benchmark:
    """The same cases without a tenth of their data, by which the images are scored."""
    scorers: dict[int, Scorer] = {}

    def with_less_data(case: Case) -> Case:
        rest, scorers[id(rest)] = withhold(case.scan)
        return case._replace(scan=rest)

    def cases(profile: str, split: str) -> Groups:
        groups = benchmark.cases(profile, split)
        return {heading: [*map(with_less_data, group)] for heading, group in groups.items()}

    def score(image: Array, case: Case) -> dict[str, float]:
        return scorers[id(case.scan)](image)

    name, note = WITHHELD_SCORES[modality]
    return replace(benchmark, cases=cases, score=score, lower_is_better=(name,), note=note)


def _as_cases(items: Any) -> list[Case]:
    items = items if isinstance(items, Sequence) and not isinstance(items, Case) else [items]
    cases = [_as_case(item, number) for number, item in enumerate(items, start=1)]
    if not cases or len({case.name for case in cases}) < len(cases):
        raise ValueError("on= needs at least one case, and a different name for each.")
    return cases


def _as_case(item: Any, number: int) -> Case:
    case = Case(f"scan {number}", None, item) if isinstance(item, Scan) else item  # type: ignore[arg-type]
    if not (isinstance(case, Case) and all(isinstance(each, Scan) for each in case.scans)):
        raise TypeError(
            "on= takes a benchmark's name, or a list in which each item is a scan or a"
            f" Case(name, truth, scan). Item {number} is a {type(item).__name__}."
        )
    if case.truth is None:
        return case
    is_stack = isinstance(case.scan, list) or len(getattr(case.scan, "unknown", ())) == 3
    truth = as_array(case.truth, f"truth of {case.name!r}", (2, 3) if is_stack else (2,))
    if not truth.any():
        raise ValueError(f"The truth of {case.name!r} is all zero, so it has no peak to score by.")
    return case._replace(truth=truth)
