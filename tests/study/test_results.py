"""The committed results: their shape, and that the ledger follows from them."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from recon_kit.report.collect import CLAIMS
from recon_kit.study.claims import FAILS, HOLDS, UNTESTABLE, ledger
from recon_kit.study.tables import published_table

RESULTS = Path(__file__).parents[2] / "results"


def verdicts(folder):
    return ledger(CLAIMS, folder.glob("*.csv")).set_index("claim")["verdict"]


def test_the_ledger_is_what_the_tables_give():
    found = ledger(CLAIMS, RESULTS.glob("*.csv"))
    pd.testing.assert_frame_equal(found, pd.read_csv(RESULTS / "claims.csv"))


def test_without_tables_nothing_can_be_tested(tmp_path):
    assert set(verdicts(tmp_path)) == {UNTESTABLE}


@pytest.mark.parametrize(("shift", "expected"), [(10, HOLDS), (-10, FAILS)])
def test_verdicts_follow_the_scores(tmp_path, shift, expected):
    for name in ("table1", "table2", "rician"):
        table = pd.read_csv(RESULTS / f"wu2024-{name}.csv")
        table.loc[table["method"] == "proposed", ["psnr", "ssim"]] += shift
        table.to_csv(tmp_path / f"wu2024-{name}.csv")
    found = verdicts(tmp_path)
    assert found[found != UNTESTABLE].tolist() == [expected] * 13


@pytest.mark.parametrize(("lead", "p", "holding"), [(1, 0.005, 6), (1, 0.03, 2), (-1, 0.005, 0)])
def test_a_significant_lead_needs_its_level_and_its_sign(tmp_path, lead, p, holding):
    file = shutil.copy(RESULTS / "wu2024-anova.csv", tmp_path)
    pd.read_csv(file).assign(lead=lead, p=p).to_csv(file)
    assert (verdicts(tmp_path).filter(like="is significant") == HOLDS).sum() == holding


@pytest.mark.parametrize(
    ("name", "score"),
    [
        ("wu2024-table2", "psnr"),
        ("choi2018-table1", "psnr"),
        ("ding2020-table6", "snr"),
        ("liu2018-table2", "psnr"),
    ],
)
def test_a_table_begins_with_the_published_rows_and_columns(name, score):
    ours, theirs = pd.read_csv(RESULTS / f"{name}.csv"), published_table(name)
    assert list(ours.columns[: theirs.shape[1]]) == list(theirs.columns)
    top = ours.head(len(theirs))
    labels = theirs.select_dtypes(exclude="number").columns
    assert top[labels].equals(theirs[labels])
    assert top[f"published {score}"].equals(theirs[score]) and top[score].notna().all()


def test_every_table_says_how_it_was_made():
    provenance = json.loads((RESULTS / "provenance.json").read_text(encoding="utf-8"))
    for table in RESULTS.glob("*.csv"):
        assert all(
            provenance[table.name][key] for key in ("commit", "hardware", "versions", "seeds")
        )
