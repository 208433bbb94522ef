"""Tables of scores: ours, the recorded and the published, and the intervals of their means."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from recon_kit.arrays import Array
from recon_kit.loading import shipped
from recon_kit.methods.result import Result
from recon_kit.methods.torch_denoiser import name_of
from recon_kit.metrics import scores
from recon_kit.study.benchmark import Case, Methods, Score
from recon_kit.study.runner import run_cases, settings_of, without_phase

METRICS = ["psnr", "ssim", "sam", "rmse", "nmse"]


def score_table(
    results: Mapping[tuple[str, Any], Result], cases: Sequence[Case], score: Score
) -> pd.DataFrame:
    """A row of scores for each of the ``results``, which are keyed by image and method."""
    by_name = {case.name: case for case in cases}
    return pd.DataFrame(
        {
            "image": name,
            "method": label,
            **score(result.image, by_name[name]),
            "seconds": result.history["seconds"].iloc[-1],
        }
        for (name, label), result in results.items()
    )


def score_cases(
    cases: Sequence[Case], methods: Methods
) -> tuple[pd.DataFrame, dict[tuple[str, str], Result]]:
    """A row of the papers' metrics for each case and method, with its settings; and the results."""
    results = run_cases(cases, methods)
    table = score_table(results, cases, _all_scores)
    settings = [json.dumps(settings_of(methods[label]), default=_in_words) for _, label in results]
    table.insert(max(table.shape[1] - 1, 0), "settings", settings)
    return table, results


def _all_scores(image: Array, case: Case) -> dict[str, float]:
    return scores(without_phase(image, case.scan), case.truth)


def _in_words(setting: Any) -> Any:
    """A setting that JSON has no form for. Code and arrays are only named."""
    if isinstance(setting, np.generic):
        return setting.item()
    return os.fspath(setting) if isinstance(setting, os.PathLike) else f"<{name_of(setting)}>"


def with_means(table: pd.DataFrame, groups: Mapping[str, Sequence[Case]]) -> pd.DataFrame:
    """``table``, followed by a row "mean <group>" for each method that ran on all of a group."""
    means = []
    for group, cases in groups.items():
        rows = table[table["image"].isin([case.name for case in cases])]
        for method, found in rows.groupby("method", sort=False):
            if len(found) == len(cases):
                means.append({"image": f"mean {group}", "method": method, **found[METRICS].mean()})
    return pd.concat([table, pd.DataFrame(means)], ignore_index=True)


def means_of(table: pd.DataFrame, metric: str = "psnr") -> pd.DataFrame:
    """The rows of :func:`with_means`, with a method in each row and a group in each column."""
    rows = table[table["image"].str.startswith("mean ")]
    wide = rows.pivot(index="method", columns="image", values=metric)
    wide = wide.loc[rows["method"].unique(), rows["image"].unique()]
    return wide.rename(columns=lambda name: name.removeprefix("mean ")).rename_axis(columns=None)


def published_table(name: str) -> pd.DataFrame:
    """A paper's scores. Cells that are unreadable in our copy of it are empty."""
    return pd.read_csv(shipped("papers") / name.partition("-")[0] / f"{name}.csv")


def recorded_table(name: str) -> pd.DataFrame:
    """A table from the recorded run of the full profile, such as ``"wu2024-table2"``."""
    return pd.read_csv(shipped("results") / f"{name}.csv")


def beside_published(
    ours: pd.DataFrame, published: pd.DataFrame, keys: Sequence[str] = ("image", "method")
) -> pd.DataFrame:
    """Our scores in the rows and columns of a published table; then our extras, and its values."""
    keys = list(keys)
    theirs = published.set_index(keys).add_prefix("published ")
    joined = ours.set_index(keys).join(theirs)
    shared = [row for row in theirs.index if row in joined.index]
    rows = shared + [row for row in joined.index if row not in theirs.index]
    columns = [*published.columns, *(c for c in joined.columns if c not in published.columns)]
    return joined.loc[rows].reset_index()[columns]


def findings(paper: str, about: str = "") -> pd.DataFrame:
    """What the recorded full run found, of the claims and questions that mention ``about``."""
    questions = recorded_table("questions").assign(published="our question")
    questions = questions.rename(columns={"question": "claim", "answer": "verdict"})
    rows = pd.concat([recorded_table("claims"), questions])
    chosen = rows["paper"].str.startswith(paper) & rows["claim"].str.contains(about)
    columns = ["claim", "published", "measured", "verdict", "stand-ins", "caveat", "evidence"]
    shown = rows.loc[chosen, columns]
    return shown.dropna(axis=1, how="all") if len(shown) else shown


class Effect(NamedTuple):
    mean: float
    low: float
    high: float
    subjects: int  # people
    basis: str  # what the interval is over


def over_people(differences: pd.Series) -> Effect:
    """Student's interval, for differences whose index names the ``person``.

    Each person's are averaged first. With one person, the interval can only be over their images.
    """
    means = differences.groupby("person").mean()
    if len(means) == 1:
        return over_images(differences.groupby("image").mean(), people=1)
    return Effect(*_interval(means), len(means), f"{len(means)} people")


def over_images(differences: pd.Series, people: int) -> Effect:
    """Student's interval over images. It says nothing of other people than these."""
    whose = "one person" if people == 1 else f"{people} people"
    return Effect(*_interval(differences), people, f"{len(differences)} images of {whose}")


def _interval(values: pd.Series) -> tuple[float, float, float]:
    mean, count = float(values.mean()), len(values)
    if count < 2:
        return mean, -math.inf, math.inf
    half = float(stats.t.ppf(0.975, count - 1) * values.sem())
    return mean, mean - half, mean + half
