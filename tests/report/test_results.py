"""The committed results: their shape, and that the table of claims follows from them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from recon_kit.papers.wu2024 import as_tuned
from recon_kit.report.claims import AUTHORS, CLAIMS, QUESTIONS, Claim, flaws_of, lead_in
from recon_kit.report.collect import answers, table_of_claims
from recon_kit.study.tables import Effect, over_people, published_table

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "results"
THEIRS = dict.fromkeys(("data", "network", "solver"), AUTHORS)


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


def judged(low, high, **options):
    effect = Effect((low + high) / 2, low, high, 5, "5 people")
    claim = Claim(paper="", claim="", measure=lambda _: effect, **options)
    return table_of_claims([claim], []).iloc[0]


@pytest.mark.parametrize(
    ("low", "high", "options", "as_published", "on_a_stand_in"),
    [
        (0.8, 1.1, {"size": 1}, "reproduced", "same direction"),
        (0.3, 0.5, {"size": 1}, "smaller", "same direction but smaller"),
        (1.4, 1.6, {"size": 1}, "larger", "same direction but larger"),
        (0.1, 5, {"size": 1}, "same direction", None),  # a wide interval reproduces nothing
        (-0.7, -0.4, {"size": 1}, "reversed", "opposite direction"),
        (-0.2, 2, {"size": 1}, "inconclusive", None),
        (-5.7, 0.9, {"size": 2.6}, "inconclusive", None),  # the other sign is not "smaller"
        (2, 3, {"size": 1, "floor": 1}, "reproduced", "same direction"),
        (0.9, 1.2, {"size": 1, "floor": 1}, "same direction", None),
        (0.3, 0.6, {"size": 1, "floor": 1}, "smaller", "same direction but smaller"),
        (-0.7, -0.4, {"size": 1, "floor": 1}, "reversed", "opposite direction"),
        (0.005, 0.015, {}, "no difference", None),  # significant, and too small to matter
        (-np.inf, np.inf, {}, "inconclusive", None),
        (-0.4, -0.2, {"floor": -0.5}, "within the bound", None),
        (-0.6, -0.2, {"floor": -0.5}, "inconclusive", None),
        (-0.9, -0.6, {"floor": -0.5}, "below the bound", None),
    ],
)
def test_a_verdict_follows_the_interval(low, high, options, as_published, on_a_stand_in):
    assert judged(low, high, **options, **THEIRS)["verdict"] == as_published
    found = judged(low, high, **options, data=AUTHORS, solver=AUTHORS)["verdict"]
    assert found == f"{on_a_stand_in or as_published} on our network"


@pytest.mark.parametrize(
    ("options", "named", "stand_ins"),
    [
        ({}, "data, network and solver", "our data, network and solver (no control)"),
        (
            {"data": AUTHORS, "controls": {"network": lambda _: True}},
            "solver",
            "our solver (no control); our network (cleared by a control)",
        ),
        (
            THEIRS | {"network": "ours", "controls": {"network": lambda _: False}},
            "network",
            "our network (not cleared by a control)",
        ),
        (
            THEIRS | {"network": "ours", "controls": {"network": lambda _: True}},
            None,
            "our network (cleared by a control)",
        ),
        (THEIRS, None, "none"),
    ],
)
def test_stand_ins_weaken_a_win_and_a_loss_alike(options, named, stand_ins):
    win, loss = judged(1, 2, **options), judged(-2, -1, **options)
    weak = [f"{direction} direction on our {named}" for direction in ("same", "opposite")]
    assert [win["verdict"], loss["verdict"]] == (weak if named else ["reproduced", "reversed"])
    assert win["stand-ins"] == loss["stand-ins"] == stand_ins


def test_an_unclear_sign_still_says_that_the_published_size_is_excluded():
    assert "excludes the published size" in judged(-0.1, 0.2, size=1)["caveat"]
    assert judged(-0.1, 2, size=1)["caveat"] is None


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        ({}, []),
        ({"solver": "b"}, ["the solvers differ (a, b)"]),
        ({"trials": 8}, ["the numbers of trials differ (24, 8)"]),
        ({"converged": 0.5}, ["B converged in only 50% of its runs"]),
        ({"mu": 0.01}, ["a tuned value is at an end of its range (B's mu)"]),
        ({"mu": 0.595}, ["a tuned value is at an end of its range (B's mu)"]),
        ({"mu": np.nan}, []),  # it has no such setting
    ],
)
def test_the_flaws_of_a_comparison(second, expected):
    first = {"solver": "a", "trials": 24, "converged": 1, "mu": 0.1}
    arms = pd.DataFrame([first, first | second], index=["A", "B"])
    assert list(flaws_of(arms, {"mu": (0.01, 0.6)})) == expected


@pytest.mark.parametrize(
    ("gains", "verdict"),
    [
        ((2, -0.5), "mixed"),
        ((-2, 0.5), "mixed"),
        ((2, 0.5), "reproduced"),
        ((2, -0.05), "reproduced"),
    ],
)
def test_a_mean_does_not_hide_opposite_effects(tmp_path, gains, verdict):
    rows = [
        (person, 1, sampling, method, 30 + (gain + person / 1000) * (method == "A"))
        for person in range(4)
        for sampling, gain in zip(("radial", "random"), gains, strict=True)
        for method in "AB"
    ]
    table = pd.DataFrame(rows, columns=["person", "image", "sampling", "method", "psnr"])
    table.to_csv(tmp_path / "scores.csv")
    claim = Claim(paper="", claim="", measure=lead_in("scores", "A", "B"), **THEIRS)
    found = table_of_claims([claim], tmp_path.iterdir()).iloc[0]
    assert (found["verdict"], found["evidence"]) == (verdict, "scores.csv")
    for words in (f"{gains[0]:+.2f} (sampling radial)", f"{gains[1]:+.2f} (sampling random)"):
        assert (words in found["measured"]) == (verdict == "mixed")


@pytest.mark.parametrize(("name", "claims"), [("claims", CLAIMS), ("questions", QUESTIONS)])
def test_the_evidence_alone_gives_each_measurement(name, claims):
    for claim, row in zip(claims, pd.read_csv(RESULTS / f"{name}.csv").itertuples(), strict=True):
        files = [RESULTS / file for file in row.evidence.split("; ")]
        assert table_of_claims([claim], files)["measured"].item() == row.measured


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


@pytest.mark.parametrize(("gain", "direction"), [(1, "same"), (-1, "opposite")])
@pytest.mark.parametrize(
    ("end", "converged", "flaw"),
    [("", 1, ""), ("mu", 1, "end of its range (the hybrid's mu)"), ("", 0, "only 0% of its runs")],
)
def test_a_flaw_leaves_a_win_and_a_loss_undecided(tmp_path, gain, direction, end, converged, flaw):
    table = pd.read_csv(RESULTS / "wu2024-table1.csv").dropna(subset="settings")
    is_hybrid = table["method"].eq(as_tuned("proposed"))
    table["psnr"], table["converged"] = 30 + gain * is_hybrid, np.where(is_hybrid, converged, 1)
    table.to_csv(tmp_path / "wu2024-table1.csv")
    tuning = pd.read_csv(RESULTS / "wu2024-tuning-mri.csv")
    tuning["at an end"] = np.where(tuning["method"] == "proposed", end, "")
    tuning.to_csv(tmp_path / "wu2024-tuning-mri.csv")
    runs = [("MRI", "IRCNN", start, 1) for start in range(5)]
    runs += [("MRI", "proposed", start, converged) for start in range(5)]
    columns = ["scan", "method", "start", "converged"]
    pd.DataFrame(runs, columns=columns).to_csv(tmp_path / "wu2024-anova-runs.csv")
    tests = pd.read_csv(RESULTS / "wu2024-anova.csv").assign(lead=gain, low=gain - 0.1)
    tests.assign(high=gain + 0.1).to_csv(tmp_path / "wu2024-anova.csv")

    found = table_of_claims(CLAIMS, tmp_path.iterdir()).set_index("claim")["verdict"]
    for verdict in found.filter(regex="^MRI: the hybrid beats|^ANOVA, MRI").to_numpy()[[0, 1]]:
        if flaw:
            assert verdict.startswith("undecided: ") and verdict.endswith(flaw)
        else:
            assert verdict == f"{direction} direction on our network"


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
    in_their_solver = rows["claim"].str.startswith("MRI") & rows["solver"].eq(AUTHORS)
    assert rows["network"].eq(AUTHORS).equals(in_their_solver)
    assert rows["stand-ins"].iloc[0] == "none"
