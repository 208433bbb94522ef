"""What ``tune`` and ``compare`` run on: a named benchmark, or a user's own cases."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from recon_kit.arrays import Array
from recon_kit.loading import load
from recon_kit.metrics import psnr, ssim
from recon_kit.physics.scan import Scan
from recon_kit.study.case import Case, is_quick
from recon_kit.study.runner import Methods
from recon_kit.study.withheld import Scorer, withhold

Groups = dict[str, list[Case]]  # the cases of each part of a table, by its heading
BENCHMARKS = {
    "wu2024-mri": "recon_kit.papers.wu2024.experiments:MRI",
    "wu2024-pet": "recon_kit.papers.wu2024.experiments:PET",
    "ding2020": "recon_kit.papers.ding2020.experiments:BENCHMARK",
    "liu2018": "recon_kit.papers.liu2018.experiments:BENCHMARK",
    "measured-coils": "recon_kit.study.measured_coils:BENCHMARK",
    "realistic-pet": "recon_kit.study.realistic_pet:BENCHMARK",
}
LOWER_IS_BETTER = ("withheld error", "withheld deviance")


def psnr_and_ssim(image: Array, case: Case) -> dict[str, float]:
    return {"psnr": psnr(image, case.truth), "ssim": ssim(image, case.truth)}


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """Cases, how they are scored, and the methods that a new one is compared with."""

    cases: Callable[[str, str], Groups]  # (profile, "validation" or "test") → cases
    score: Callable[[Array, Case], dict[str, float]] = psnr_and_ssim  # the first one decides
    baselines: Methods = field(default_factory=dict)
    reference: str | None = None  # the baseline from which differences are taken by default
    # For the full test set: the baselines' scores by image and method, and the paper's by group.
    recorded: Callable[[], pd.DataFrame] | None = None
    published: Callable[[], pd.DataFrame] | None = None
    subject: Callable[[str], str] = str  # from a case's name; an interval averages each one first
    subjects: str = "images"  # what they are, in the plural
    note: str = ""


def benchmark_of(on: Any, profile: str) -> Benchmark:
    is_quick(profile)
    if isinstance(on, Benchmark):
        return on
    if not isinstance(on, str):
        return _of_users_cases(on)
    if on not in BENCHMARKS:
        raise ValueError(
            f"Unknown benchmark {on!r}. Choose from: {', '.join(BENCHMARKS)}; or give a list of"
            " your own cases or scans."
        )
    return load(BENCHMARKS[on])


def _of_users_cases(on: Any) -> Benchmark:
    """``on`` is a list of cases or scans, or one such list for "validation" and one for "test"."""
    scorers: dict[int, Scorer] = {}

    def as_case(item: Any, number: int) -> Case:
        case = Case(f"scan {number}", None, item) if isinstance(item, Scan) else item  # type: ignore[arg-type]
        if not (isinstance(case, Case) and isinstance(case.scan, Scan)):
            raise TypeError(
                "on= takes a benchmark's name, or a list in which each item is a scan or a"
                f" Case(name, truth, scan). Item {number} is a {type(item).__name__}."
            )
        if case.truth is not None:
            return case
        rest, scorers[id(rest)] = withhold(case.scan)
        return case._replace(scan=rest)

    def cases(_profile: str, split: str) -> Groups:
        if isinstance(on, Mapping) and split not in on:
            raise ValueError(f'on= has no {split!r} cases. Give {{"validation": …, "test": …}}.')
        items = on[split] if isinstance(on, Mapping) else on
        items = items if isinstance(items, Sequence) and not isinstance(items, Case) else [items]
        found = [as_case(item, number) for number, item in enumerate(items, start=1)]
        if not found or len({case.name for case in found}) < len(found):
            raise ValueError("on= needs at least one case, and a different name for each.")
        if len({case.truth is None and case.scan.regime == "pet" for case in found}) > 1 or (
            0 < len(scorers) < len(found)
        ):
            raise ValueError(
                "These cases would be scored in different ways. Give either cases with a true"
                " image, or MRI scans, or PET scans."
            )
        return {"your cases": found}

    def score(image: Array, case: Case) -> dict[str, float]:
        return scorers[id(case.scan)](image) if case.truth is None else psnr_and_ssim(image, case)

    return Benchmark(cases=cases, score=score, subjects="cases")


def score_table(benchmark: Benchmark, groups: Groups, results: Mapping[Any, Any]) -> pd.DataFrame:
    """A row of scores for each of the ``results``, which are keyed by image and method."""
    cases = {case.name: case for group in groups.values() for case in group}
    return pd.DataFrame(
        {
            "image": name,
            "method": label,
            **benchmark.score(result.image, cases[name]),
            "seconds": result.history["seconds"].iloc[-1],
        }
        for (name, label), result in results.items()
    )
