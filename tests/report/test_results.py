"""The committed results: their shape, and that the table of claims follows from them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from recon_kit.papers.wu2024 import as_released, as_tuned
from recon_kit.report.claims import AUTHORS, CLAIMS, QUESTIONS, Claim
from recon_kit.report.collect import answers, table_of_claims, verdict_of
from recon_kit.study.tables import Effect, over_people, published_table

RESULTS = Path(__file__).parents[2] / "results"


def test_the_verdicts_are_what_the_tables_give():
    for name, judge, rows in (
        ("claims", table_of_claims, CLAIMS),
        ("questions", answers, QUESTIONS),
    ):
        found = judge(rows, RESULTS.glob("*.csv")).to_csv(index=False, lineterminator="\n")
        assert found == (RESULTS / f"{name}.csv").read_text("utf-8")


def test_the_recorded_tables_test_every_claim_but_the_papers_own_scores():
    claims, questions = (pd.read_csv(RESULTS / f"{name}.csv") for name in ("claims", "questions"))
    untested = claims.loc[claims["verdict"] == "not testable", "claim"]
    assert untested.str.contains("scores of Table").all() and questions["effect"].notna().all()


def test_without_tables_nothing_can_be_tested():
    found = table_of_claims(CLAIMS, [])
    assert set(found["verdict"]) == {"not testable"} and found["section"].all()


def claim_of(low, high, **options):
    effect = Effect((low + high) / 2, low, high, 5, "5 people")
    return effect, Claim(paper="", claim="", measure=lambda _: effect, **options)


@pytest.mark.parametrize(
    ("low", "high", "options", "expected"),
    [
        (0.8, 1.1, {"size": 1}, "reproduced"),
        (0.3, 0.5, {"size": 1}, "smaller"),
        (-0.4, 0.6, {"size": 1}, "smaller"),  # it excludes the published size, though not zero
        (1.4, 1.6, {"size": 1}, "larger"),
        (0.1, 5, {"size": 1}, "same direction"),  # a wide interval reproduces nothing
        (0.8, 1.1, {"size": 1, "weak_rival": "Untuned."}, "unfair comparison"),
        (-0.7, -0.4, {"size": 1, "weak_rival": "Untuned."}, "reversed"),
        (2, 3, {"floor": 1}, "reproduced"),
        (-0.4, 0.6, {"floor": 1}, "smaller"),
        (-0.7, -0.4, {"floor": 1}, "reversed"),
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
    assert verdict_of(*claim_of(low, high, **options)) == expected


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "our data, network, solver (no control)"),
        ({"data": AUTHORS, "control": bool}, "our network, solver (cleared by a control)"),
        ({"control": lambda _: False}, "our data, network, solver (not cleared by a control)"),
        (dict.fromkeys(("data", "network", "solver"), AUTHORS), "none"),
    ],
)
def test_stand_ins_are_named_for_good_and_bad_news_and_change_no_verdict(options, expected):
    rows = table_of_claims([claim_of(low, low + 1, **options)[1] for low in (-2, 1)], [])
    assert list(rows["verdict"]) == ["reversed", "reproduced"]
    assert set(rows["stand-ins"]) == {expected}


def test_claims_from_one_image_or_one_person_are_marked():
    rows = pd.read_csv(RESULTS / "claims.csv").fillna({"caveat": ""})
    for words in ("one image", "one person"):
        is_marked = rows["caveat"].str.contains(f"{words} only", case=False)
        assert is_marked.any() and is_marked.equals(rows["measured"].str.contains(words))


def test_the_interval_is_over_people_and_copied_slices_do_not_narrow_it(rng):
    means = rng.normal(size=6)
    index = pd.MultiIndex.from_product([range(6), range(20)], names=["person", "image"])
    effect = over_people(pd.Series(np.repeat(means, 20), index))
    assert effect.subjects == 6
    assert effect[1:3] == pytest.approx(stats.ttest_1samp(means, 0).confidence_interval())


@pytest.mark.parametrize(
    ("gain", "converged", "verdict"),
    [(1, 1, "reproduced"), (1, 0, "unfair comparison"), (-1, 1, "reversed"), (-1, 0, "reversed")],
)
def test_a_win_counts_only_over_a_tuned_rival_that_converged(tmp_path, gain, converged, verdict):
    scores = {as_tuned("proposed"): 30 + gain, as_tuned("MWCNN"): 30, as_released("MWCNN"): 20}
    rows = [
        (f"M0{n}", name, psnr * (1 + n / 1000)) for n in (1, 2) for name, psnr in scores.items()
    ]
    table = pd.DataFrame(rows, columns=["image", "method", "psnr"]).assign(ssim=1, settings="{}")
    table.assign(converged=converged).to_csv(tmp_path / "wu2024-table1.csv")

    runs = pd.DataFrame({"scan": "MRI", "method": ["IRCNN"], "converged": converged})
    runs.to_csv(tmp_path / "wu2024-anova-runs.csv")
    tests = pd.read_csv(RESULTS / "wu2024-anova.csv").assign(lead=gain, low=gain - 0.1)
    tests.assign(high=gain + 0.1).to_csv(tmp_path / "wu2024-anova.csv")

    found = table_of_claims(CLAIMS, tmp_path.iterdir()).set_index("claim")["verdict"]
    assert found["MRI: the hybrid beats its network alone"] == verdict
    assert found["ANOVA, MRI: from random starts the hybrid beats IRCNN"] == verdict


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


def test_the_network_column_follows_the_table_that_a_claim_is_measured_on(tmp_path):
    table = pd.read_csv(RESULTS / "wu2024-table1.csv")
    table.assign(network=table["solver"]).to_csv(tmp_path / "wu2024-table1.csv")
    rows = table_of_claims(CLAIMS, [*RESULTS.glob("*.csv"), *tmp_path.iterdir()])
    rows = rows[rows["paper"].str.startswith("Wu") & rows["effect"].notna()]
    assert rows["network"].eq(AUTHORS).equals(rows["claim"].str.startswith("MRI"))
    assert rows["stand-ins"].iloc[0] == "none"
