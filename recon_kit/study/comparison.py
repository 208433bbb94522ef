"""``compare``: any methods on a benchmark's test cases, beside its baselines."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recon_kit.atomic import atomic_path, write_atomically
from recon_kit.methods.result import Result
from recon_kit.study import typesetting
from recon_kit.study.benchmark import Benchmark, Groups, benchmark_of, score_table
from recon_kit.study.case import Case, is_quick
from recon_kit.study.claims import over_images
from recon_kit.study.runner import Methods, run_cases
from recon_kit.study.tuning import was_tuned_on

STAND_INS = "The cases are small built-in stand-ins, and not the benchmark's own."


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A table that shows itself in Jupyter.

    ``summary`` has a row for each group of cases and method: its mean scores, the paired
    ``difference`` from the ``reference`` with its 95% confidence interval from ``low`` to ``high``,
    the median ``seconds``, and any ``published`` score. ``scores`` has a row for each case and
    method, and ``results`` holds the reconstructions that were run, by (case, method).
    """

    summary: pd.DataFrame
    scores: pd.DataFrame
    results: dict[tuple[str, str], Result]
    reference: str
    notes: list[str]
    cases: list[Case]
    shown: Methods  # the methods in the figure

    def __repr__(self) -> str:
        return typesetting.as_text(self.summary, self.notes)

    def _repr_html_(self) -> str:
        return typesetting.as_html(self.summary, self.notes)

    def to_latex(self, path: str | Path | None = None, caption: str = "") -> str:
        """A LaTeX table that needs no package. With a ``path``, it is also written there."""
        latex = typesetting.as_latex(self.summary, [caption, *self.notes])
        if path is not None:
            write_atomically(Path(path), latex)
        return latex

    def figure(
        self,
        path: str | Path | None = None,
        case: str | None = None,
        zoom: tuple[int, int, int] | None = None,
    ) -> Any:
        """Your methods and the reference on one ``case``, each with a zoom and an error map.

        ``zoom`` is (top, left, side) in pixels. With a ``path``, such as "figure.pdf", the figure
        is also saved.
        """
        from recon_kit.viz.images import compare as draw  # Matplotlib is slow to import
        from recon_kit.viz.images import show_images

        by_name = {each.name: each for each in self.cases}
        if case is not None and case not in by_name:
            raise ValueError(f"There is no case {case!r}. Choose from: {', '.join(by_name)}.")
        chosen = by_name[case] if case else self.cases[0]
        missing = {k: v for k, v in self.shown.items() if (chosen.name, k) not in self.results}
        results = self.results | run_cases([chosen], missing)
        images = {label: results[chosen.name, label].image for label in self.shown}
        if chosen.truth is None:
            picture = show_images(images, zoom=zoom)
        else:
            top = float(np.abs(chosen.truth).max())
            unit = 1.0 if 0.6 < top < 1.5 or top == 0 else top
            truth, images = chosen.truth / unit, {k: image / unit for k, image in images.items()}
            errors = np.abs(np.abs([*images.values()]) - np.abs(truth))
            limit = float(f"{max(np.percentile(errors, 99.8), 1e-4):.1g}")
            picture = draw(images, truth, zoom, error_limit=limit)
        if path is not None:
            with atomic_path(Path(path)) as scratch:
                picture.savefig(scratch, format=Path(path).suffix[1:] or "pdf", dpi=300)
        return picture


def compare(
    methods: Methods,
    *,
    on: Any,
    profile: str = "paper",
    reference: str | None = None,
    baselines: bool = True,
) -> Comparison:
    """Score methods on the test cases of a benchmark. Results are cached, and use all cores.

    Args:
        methods: By label: a name, a dict of settings, or a function from a scan to an image.
        on: "wu2024-mri", "wu2024-pet", "ding2020", "liu2018", "measured-coils" or "realistic-pet".
            Or your own list of ``Case(name, truth, scan)``; or of scans, which are scored by
            withheld data; or a dict of a "validation" and a "test" list.
        profile: "paper" downloads the full data. "quick" uses small built-in stand-ins.
        reference: The label from which differences are taken. By default it is the benchmark's
            main baseline, or else the first method.
        baselines: False leaves out the benchmark's own methods.
    """
    if not isinstance(methods, Mapping):
        raise TypeError('Give the methods by label, as in {"mine": my_method, "TV": "tv"}.')
    benchmark = benchmark_of(on, profile)
    others = {k: v for k, v in benchmark.baselines.items() if baselines and k not in methods}
    recorded = pd.DataFrame(columns=["method"])
    if baselines and benchmark.recorded and not is_quick(profile):
        recorded = benchmark.recorded().loc[lambda table: ~table["method"].isin(methods)]
    labels = [*dict.fromkeys([*recorded["method"], *others, *methods])]
    if not labels:
        raise ValueError("There is no method to compare.")
    reference = reference or (benchmark.reference if benchmark.reference in labels else labels[0])
    if reference not in labels:
        raise ValueError(f"The reference {reference!r} is not in the table: {', '.join(labels)}.")

    groups = benchmark.cases(profile, "test")
    cases = [case for group in groups.values() for case in group]
    to_run = {k: v for k, v in others.items() if k not in set(recorded["method"])} | dict(methods)
    results = run_cases(cases, to_run)
    scores = score_table(benchmark, groups, results)
    if len(recorded):
        columns = [*scores.columns] or [*recorded.columns]
        scores = pd.concat([recorded.reindex(columns=columns), scores], ignore_index=True)
    summary = _summary(scores, groups, benchmark, reference)
    if benchmark.published and len(recorded):
        published = benchmark.published().set_index(["group", "method"])["published"]
        summary = summary.join(published, on=["group", "method"])
        summary.loc[summary["method"].isin(methods), "published"] = np.nan

    notes = [f"Scores are means, and times are medians. Differences are from “{reference}”."]
    if np.isfinite(summary["low"]).any():
        notes.append(f"Brackets hold paired 95% confidence intervals over {benchmark.subjects}.")
    if len(recorded):
        notes.append("The baselines were recorded earlier, and timed on another machine.")
    if isinstance(on, str):
        notes.append(STAND_INS if is_quick(profile) else benchmark.note)
    if any(map(was_tuned_on, cases)):
        notes.append("Settings were tuned on these same cases, so their scores are too good.")
        warnings.warn(f"{notes[-1]} Keep separate validation and test cases.", stacklevel=2)
    shown = {k: v for k, v in others.items() if k == reference} | dict(methods)
    return Comparison(summary, scores, results, reference, notes, cases, shown)


def _summary(
    scores: pd.DataFrame, groups: Groups, benchmark: Benchmark, reference: str
) -> pd.DataFrame:
    metrics = [name for name in scores.columns if name not in ("image", "method", "seconds")]
    rows = []
    for heading, cases in groups.items():
        part = scores[scores["image"].isin([case.name for case in cases])]
        main = part.pivot(index="image", columns="method", values=metrics[0])
        for label, own in part.groupby("method", sort=False):
            if len(own) < len(cases):  # a mean over other cases could not be compared
                continue
            row = {"group": heading, "method": label, **own[metrics].mean()}
            if label != reference and reference in main:
                paired = (main[label] - main[reference]).groupby(benchmark.subject).mean()
                row["difference"], row["low"], row["high"] = over_images(paired, people=1)[:3]
            rows.append(row | {"seconds": own["seconds"].median()})
    columns = ["group", "method", *metrics, "difference", "low", "high", "seconds"]
    return pd.DataFrame(rows, columns=columns)
