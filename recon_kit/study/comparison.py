"""``compare``: any methods on a benchmark's test cases, in a table for text, HTML and LaTeX."""

import html
import math
import unicodedata
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recon_kit.atomic import atomic_path, write_atomically
from recon_kit.methods.result import Result
from recon_kit.metrics import default_peak
from recon_kit.study.benchmark import (
    Benchmark,
    Case,
    Groups,
    Methods,
    Metrics,
    People,
    benchmark_of,
    is_quick,
    metrics_in,
)
from recon_kit.study.runner import run_cases
from recon_kit.study.tables import over_images, score_table
from recon_kit.study.tuning import was_tuned_on

STAND_INS = "The cases are small built-in stand-ins, and not the benchmark's own."

DIFFERENCE = ("difference", "low", "high")  # from the reference, with its interval
HEADINGS = {
    "psnr": "PSNR (dB)",
    "moving psnr": "Where it moves (dB)",
    "snr": "SNR (dB)",
    "ssim": "SSIM",
    "withheld error": "Withheld error",
    "withheld deviance": "Withheld deviance",
}
FORMATS = dict.fromkeys(HEADINGS, ".4f") | dict.fromkeys(
    ("psnr", "moving psnr", "snr", "seconds"), ".2f"
)
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"${sign}$" for sign in "<>|"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"−": "$-$", "≥": r"$\geq$", "≤": r"$\leq$", "≈": r"$\approx$", "ℓ": r"$\ell$", "\n": " "},
}
_GREEK_CAPITALS = "ΓΔΘΛΞΠΣΦΨΩ"  # the others look like Latin letters, and have no command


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
    lower_is_better: tuple[str, ...]

    def __repr__(self) -> str:
        parts = [
            f"{group}\n{pd.DataFrame(rows, columns=self._header()).to_string(index=False)}"
            for group, rows in self._groups(str, "{}*")
        ]
        return "\n\n".join([*parts, " ".join([*self.notes, "A star marks the best score."])])

    def _repr_html_(self) -> str:
        header = [html.escape(title) for title in self._header()]
        lines = [f"<thead>{_html_row('th', header)}</thead><tbody>"]
        for group, rows in self._groups(html.escape, "<b>{}</b>"):
            heading = f'<th colspan="{len(header)}" style="text-align: left">{group}</th>'
            lines += [f"<tr>{heading}</tr>", *(_html_row("td", cells) for cells in rows)]
        table = f'<table class="dataframe">{"".join(lines)}</tbody></table>'
        footer = f"<p><small>{html.escape(' '.join(self.notes))}</small></p>"
        # These classes keep Jupyter from typesetting a label that holds dollar signs.
        return f'<div class="mathjax_ignore tex2jax_ignore">{table}{footer}</div>'

    def to_latex(
        self, path: str | Path | None = None, caption: str = "", *, escape: bool = True
    ) -> str:
        """A LaTeX table that needs no package. With a ``path``, it is also written there.

        The ``caption`` is plain text; with ``escape=False`` it is LaTeX.
        """
        header = [_escaped(title) for title in self._header()]
        text = f"{_escaped(caption) if escape else caption} {_escaped(' '.join(self.notes))}"
        lines = [r"\begin{table}", r"\centering\small", rf"\caption{{{text.strip()}}}"]
        lines += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline"]
        lines.append(" & ".join(header) + r" \\")
        for group, rows in self._groups(_escaped, r"\textbf{{{}}}"):
            lines += [r"\hline", rf"\multicolumn{{{len(header)}}}{{l}}{{\textit{{{group}}}}} \\"]
            lines += [" & ".join(cells) + r" \\" for cells in rows]
        latex = "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])
        if path is not None:
            write_atomically(Path(path), latex)
        return latex

    def figure(
        self,
        path: str | Path | None = None,
        case: str | None = None,
        zoom: tuple[int, int, int] | None = None,
        *,
        limits: tuple[float, float] | None = None,
    ) -> Any:
        """Your methods and the reference on one ``case``, each with a zoom and an error map.

        The titles give the case's row of ``scores``. ``zoom`` is (top, left, side) in pixels, and
        ``limits`` are the values shown as black and white, in the image's units. With a ``path``,
        such as "figure.pdf", the figure is also saved.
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
        rows = self.scores[self.scores["image"] == chosen.name].set_index("method")
        titles = {label: self._title(rows.loc[label]) for label in images}
        if np.ndim(chosen.truth) == 3:  # A series is shown by its middle frame.
            images = {label: image[len(image) // 2] for label, image in images.items()}
            chosen = chosen._replace(truth=chosen.truth[len(chosen.truth) // 2])
        if chosen.truth is None:
            titled = {f"{label}\n{titles[label]}": image for label, image in images.items()}
            picture = show_images(titled, limits=limits, zoom=zoom)
        else:
            errors = np.abs(np.abs([*images.values()]) - np.abs(chosen.truth))
            peak = default_peak(np.abs(chosen.truth))
            limits = limits or (0, float(np.abs(chosen.truth).max()))
            largest = float(f"{max(np.percentile(errors, 99.8), 1e-4 * peak):.1g}")
            picture = draw(
                images, chosen.truth, zoom, error_limit=largest / peak, limits=limits, scores=titles
            )
        if path is not None:
            with atomic_path(Path(path)) as scratch:
                picture.savefig(scratch, format=Path(path).suffix[1:] or "pdf", dpi=300)
        return picture

    def _title(self, scores: pd.Series) -> str:
        """The first two of one case's ``scores``, with the table's digits."""
        names = metrics_in(self.summary)[:2]
        first, *others = (_number(scores[name], name) for name in names)
        first = f"{first} dB" if names[0] in ("psnr", "snr") else f"{names[0]} {first}"
        return " / ".join([first, *others])

    def _header(self) -> list[str]:
        titles = [HEADINGS.get(name, name) for name in metrics_in(self.summary)]
        published = ["Published"] if "published" in self.summary else []
        return ["Method", titles[0], *published, "Difference", *titles[1:], "Time (s)"]

    def _groups(
        self, escape: Callable[[str], str], bold: str
    ) -> Iterator[tuple[str, list[list[str]]]]:
        """Each group's heading and the cells of its rows, with the best scores in ``bold``."""
        metrics = metrics_in(self.summary)
        main = metrics[0]
        for group, part in self.summary.groupby("group", sort=False):
            best = {
                k: _number(part[k].min() if k in self.lower_is_better else part[k].max(), k)
                for k in metrics
            }
            rows = []
            for row in part.to_dict("records"):
                cells = [(_number(row[name], name), best[name]) for name in metrics]
                first, *rest = (bold.format(x) if x and x == top else x for x, top in cells)
                published = [_number(row["published"], main)] if "published" in row else []
                mean, low, high = (_number(row[k], main, "+") for k in DIFFERENCE)
                difference = escape(f"{mean} ({low}, {high})" if low else mean)
                label, seconds = escape(str(row["method"])), _number(row["seconds"], "seconds")
                rows.append([label, first, *published, difference, *rest, seconds])
            yield escape(str(group)), rows


def compare(
    methods: Methods,
    *,
    on: Any,
    profile: str = "paper",
    reference: str | None = None,
    baselines: bool = True,
    metrics: Metrics | None = None,
    people: People | None = None,
) -> Comparison:
    """Score methods on the test cases of a benchmark.

    Args:
        methods: By label: a name, a dict of settings, or a function from a scan to an image.
        on: "wu2024-mri", "wu2024-pet", "ding2020", "liu2018", "measured-coils", "series" or
            "realistic-pet". Or your own list of ``Case(name, truth, scan)``; or of scans, which are
            scored by withheld data; or a dict of a "validation" and a "test" list.
        profile: "paper" downloads the full data. "quick" uses small built-in stand-ins.
        reference: The label from which differences are taken. By default it is the benchmark's
            main baseline, or else the first method.
        baselines: False leaves out the benchmark's own methods.
        metrics: By name, a function of (image, truth) and whether "higher" or "lower" is better,
            as in ``{"error": (my_error, "lower")}``. Differences are of the first one. By default a
            benchmark has its own, and your cases get the PSNR and SSIM of magnitudes.
        people: A dict or a function from a case's name to its person. Each person then counts once
            in the means and the intervals.

    >>> import recon_kit as rk
    >>> from recon_kit import study
    >>> truth = rk.example_image("head")[::8, ::8]
    >>> scan = rk.simulate_mri(truth, rk.radial_mask(truth.shape, lines=8))
    >>> methods = {
    ...     "zero-filled": lambda scan: scan.initial(),
    ...     "mine": lambda scan: rk.reconstruct(scan, method="tv").image,
    ... }
    >>> table = study.compare(methods, on=[study.Case("head", truth, scan)])
    >>> table.summary[["method", "psnr", "ssim", "difference"]].round(1)
            method  psnr  ssim  difference
    0  zero-filled  19.5   0.4         NaN
    1         mine  21.6   0.6         2.1
    """
    if not isinstance(methods, Mapping):
        raise TypeError('Give the methods by label, as in {"mine": my_method, "TV": "tv"}.')
    benchmark = benchmark_of(on, profile, metrics, people)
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
    people_tested = {benchmark.subject(case.name) for case in cases}  # It may refuse a name.
    to_run = {k: v for k, v in others.items() if k not in set(recorded["method"])} | dict(methods)
    results = run_cases(cases, to_run)
    scores = score_table(results, cases, benchmark.score)
    if len(recorded):
        columns = [*scores.columns] or [*recorded.columns]
        scores = pd.concat([recorded.reindex(columns=columns), scores], ignore_index=True)
    summary = _summary(scores, groups, benchmark, reference)
    if benchmark.published and len(recorded):
        published = benchmark.published().set_index(["group", "method"])["published"]
        summary = summary.join(published, on=["group", "method"])
        summary.loc[summary["method"].isin(methods), "published"] = np.nan

    over = "means over people" if benchmark.averages_subjects else "means"
    notes = [
        benchmark.note,
        f"Scores are {over}, and times are medians. Differences are from “{reference}”.",
    ]
    if np.isfinite(summary["low"]).any():
        notes.append(f"Brackets hold paired 95% confidence intervals over {benchmark.subjects}.")
    if len(recorded):
        notes.append("The baselines were recorded earlier, and timed on another machine.")
        notes.append(benchmark.recorded_note)
    if isinstance(on, str) and is_quick(profile):
        notes.append(STAND_INS)
    shared = "cases" if any(map(was_tuned_on, cases)) else ""
    if people is not None and isinstance(on, Mapping) and "validation" in on:
        (validation,) = benchmark.cases(profile, "validation").values()
        if people_tested & {benchmark.subject(case.name) for case in validation}:
            shared = shared or "people"
    if shared:
        notes.append(f"Settings were tuned on these same {shared}, so their scores are too good.")
        warnings.warn(f"{notes[-1]} Keep separate validation and test {shared}.", stacklevel=2)
    notes = [note for note in notes if note]
    shown = {k: v for k, v in others.items() if k == reference} | dict(methods)
    return Comparison(
        summary, scores, results, reference, notes, cases, shown, benchmark.lower_is_better
    )


def _summary(
    scores: pd.DataFrame, groups: Groups, benchmark: Benchmark, reference: str
) -> pd.DataFrame:
    metrics = metrics_in(scores)
    rows = []
    for heading, cases in groups.items():
        part = scores[scores["image"].isin([case.name for case in cases])]
        main = part.pivot(index="image", columns="method", values=metrics[0])
        for label, own in part.groupby("method", sort=False):
            if len(own) < len(cases):  # a mean over other cases could not be compared
                continue
            row = {"group": heading, "method": label, **benchmark.means(own)}
            if label != reference and reference in main:
                paired = (main[label] - main[reference]).groupby(benchmark.subject).mean()
                row["difference"], row["low"], row["high"] = over_images(paired, people=1)[:3]
            rows.append(row | {"seconds": own["seconds"].median()})
    columns = ["group", "method", *metrics, *DIFFERENCE, "seconds"]
    return pd.DataFrame(rows, columns=columns)


def _number(value: float, column: str, sign: str = "") -> str:
    """A user's metric gets four significant digits, since it may have any size."""
    text = format(value, sign + FORMATS.get(column, "#.4g")) if math.isfinite(value) else ""
    return text.replace("-", "−") if sign else text


def _html_row(tag: str, cells: Sequence[str]) -> str:
    sides = zip(["left", *["right"] * (len(cells) - 1)], cells, strict=True)
    inner = "".join(f'<{tag} style="text-align: {side}">{cell}</{tag}>' for side, cell in sides)
    return f"<tr>{inner}</tr>"


def _escaped(text: str) -> str:
    """Plain text as LaTeX."""

    def one(sign: str) -> str:
        if ("α" <= sign <= "ω" and sign not in "ος") or sign in _GREEK_CAPITALS:
            name = unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
            return f"$\\{name.capitalize() if sign.isupper() else name}$"
        if "₀" <= sign <= "₉":
            return f"$_{unicodedata.digit(sign)}$"
        return _LATEX.get(sign, sign)

    return "".join(map(one, text))
