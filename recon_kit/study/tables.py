"""Tables of scores."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recon_kit.arrays import Array
from recon_kit.methods.denoisers import name_of
from recon_kit.methods.result import Result
from recon_kit.metrics import scores
from recon_kit.study.benchmark import score_table
from recon_kit.study.case import Case
from recon_kit.study.runner import Methods, run_cases, settings_of, without_phase

METRICS = ["psnr", "ssim", "sam", "rmse", "nmse"]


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
    paper = name.partition("-")[0]
    return pd.read_csv(Path(__file__).parents[1] / "papers" / paper / f"{name}.csv")


def recorded_table(name: str) -> pd.DataFrame:
    """A table from the recorded run of the full profile, such as ``"wu2024-table2"``."""
    package = Path(__file__).parents[1]
    folder = package / "results" if (package / "results").is_dir() else package.parent / "results"
    return pd.read_csv(folder / f"{name}.csv")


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
