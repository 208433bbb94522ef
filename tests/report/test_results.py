"""The committed results: their shape, and that the ledger follows from them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from recon_kit.report.collect import CLAIMS, QUESTIONS
from recon_kit.study.claims import AUTHORS, Claim, answers, face_value, ledger
from recon_kit.study.effects import Effect, over_people
from recon_kit.study.tables import published_table

RESULTS = Path(__file__).parents[2] / "results"


def test_the_ledger_is_what_the_tables_give():
    for name, judge, rows in (("claims", ledger, CLAIMS), ("questions", answers, QUESTIONS)):
        recorded = pd.read_csv(RESULTS / f"{name}.csv", dtype={"section": str})
        pd.testing.assert_frame_equal(judge(rows, RESULTS.glob("*.csv")), recorded)


def test_the_recorded_tables_test_every_claim_but_the_papers_own_scores():
    claims, questions = (pd.read_csv(RESULTS / f"{name}.csv") for name in ("claims", "questions"))
    untested = claims.loc[claims["verdict"] == "not testable", "claim"]
    assert untested.str.contains("scores of Table").all() and questions["effect"].notna().all()


def test_without_tables_nothing_can_be_tested():
    found = ledger(CLAIMS, [])
    assert set(found["verdict"]) == {"not testable"} and found["section"].all()


def claim_of(low, high, **options):
    effect = Effect((low + high) / 2, low, high, 5, "5 people")
    return effect, Claim(paper="", claim="", measure=lambda _: effect, **options)


@pytest.mark.parametrize(
    ("low", "high", "options", "expected"),
    [
        (0.8, 1.1, {"size": 1}, "reproduced"),
        (0.3, 0.5, {"size": 1}, "smaller"),
        (0.005, 0.015, {}, "no difference"),  # significant, and too small to matter
        (-0.7, -0.4, {}, "reversed"),
        (-0.2, 2, {"size": 1}, "inconclusive"),
        (-np.inf, np.inf, {}, "inconclusive"),
        (-0.4, -0.2, {"floor": -0.5}, "reproduced"),
        (-0.6, -0.2, {"floor": -0.5}, "inconclusive"),
        (-0.9, -0.6, {"floor": -0.5}, "smaller"),
    ],
)
def test_a_verdict_follows_the_interval(low, high, options, expected):
    assert face_value(*claim_of(low, high, **options)) == expected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "inconclusive"),
        ({"control": lambda _: False}, "inconclusive"),
        ({"control": lambda _: True}, "reversed"),
        (dict.fromkeys(("data", "network", "solver"), AUTHORS), "reversed"),
    ],
)
def test_a_shortfall_on_stand_ins_needs_a_control(options, expected):
    assert ledger([claim_of(-2, -1, **options)[1]], [])["verdict"].item() == expected


def test_the_interval_is_over_people_and_copied_slices_do_not_narrow_it(rng):
    means = rng.normal(size=6)
    index = pd.MultiIndex.from_product([range(6), range(20)], names=["person", "image"])
    effect = over_people(pd.Series(np.repeat(means, 20), index))
    assert effect.subjects == 6
    assert effect[1:3] == pytest.approx(stats.ttest_1samp(means, 0).confidence_interval())


def test_a_win_of_the_rival_reproduces_nothing(tmp_path):
    rows = [(scan, "pooled", rival) for scan in ("MRI", "PET") for rival in ("IRCNN", "MWCNN")]
    tests = pd.DataFrame(rows, columns=["scan", "test", "against"]).assign(solver=AUTHORS, note="")
    for lead, reproduced in ((1, 3), (-1, 0)):
        scored = tests.assign(lead=lead, low=lead - 0.1, high=lead + 0.1, p=1e-9)
        scored.to_csv(tmp_path / "wu2024-anova.csv")
        assert (ledger(CLAIMS, tmp_path.iterdir())["verdict"] == "reproduced").sum() == reproduced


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
