"""The ledger: each claim of a paper, judged by code from the tables that the notebooks made."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

HOLDS, FAILS, UNTESTABLE = "holds", "does not hold", "cannot be tested here"

Tables = Callable[[str], pd.DataFrame]
Finding = tuple[str, bool | None]  # what was measured, and whether that bears the claim out


class Claim(NamedTuple):
    paper: str
    claim: str
    published: str
    judge: Callable[[Tables], Finding]


def ledger(claims: Iterable[Claim], files: Iterable[Path]) -> pd.DataFrame:
    """A verdict for each claim, from the tables in these CSV files."""
    paths = {file.stem: file for file in files}

    def read(name: str) -> pd.DataFrame:
        if name not in paths:
            raise FileNotFoundError(f"{name}.csv has not been made")
        return pd.read_csv(paths[name])

    rows = []
    for paper, claim, published, judge in claims:
        try:
            measured, holds = judge(read)
        except FileNotFoundError as missing:
            measured, holds = str(missing), None
        verdict = UNTESTABLE if holds is None else HOLDS if holds else FAILS
        rows.append([paper, claim, published, measured, verdict])
    return pd.DataFrame(rows, columns=["paper", "claim", "published", "measured", "verdict"])
