"""One script can make every rule for the defaults again."""

import json
from unittest import mock

import numpy as np
import pytest

import recon_kit as rk
from benchmarks import tune_defaults
from recon_kit import study
from recon_kit.methods.rules import RULES, RULES_FILE


@pytest.fixture(autouse=True)
def rules_are_restored():
    with mock.patch.dict(RULES):
        yield


@pytest.mark.parametrize("name", RULES)
def test_every_value_is_searched_or_is_fixed_for_a_reason(name):
    searched = {field for fields, _ in tune_defaults.stages_of(name, "quick") for field in fields}
    left = set(RULES[name]) - searched - set(tune_defaults.FIXED_FIELDS)
    assert searched and left == ({"share", "threshold"} if name.startswith("ddtf") else set())


@pytest.mark.parametrize(
    "name",
    [
        *("tv/one coil", "auto/coils", "auto/trajectory", "mwcnn/operator"),
        *("auto/pet", "guided-rdp/pet", "auto/image", "tv/other", "series-tv/one coil"),
    ],
)
def test_each_regimes_cases_respond_to_its_rule(name):
    def method(scan, field, factor):
        return tune_defaults.with_values(
            name, "quick", scan, **{field: factor * RULES[name][field]}
        )

    for fields, cases in tune_defaults.stages_of(name, "quick"):
        choices = {"field": fields[-1:], "factor": [0.3, 1]}
        scores = study.tune(method, choices, on=cases, profile="quick", trials=2).trials["psnr"]
        assert scores.min() > 15 and scores.nunique() == 2


def test_the_search_recovers_a_spoilt_rule_and_writes_it(tmp_path, head):
    scan = rk.simulate_mri(head, rk.radial_mask(head.shape, acceleration=4), 0.03)

    def psnr():
        return rk.psnr(rk.reconstruct(scan, "tv").image, head)

    shipped = psnr()
    RULES["tv/one coil"] = RULES["tv/one coil"] | {"gain": 2.5}
    assert psnr() < shipped - 1.5
    tune_defaults.tune_rule("tv/one coil", "quick", trials=5)
    assert psnr() > shipped - 0.5
    tune_defaults.write_rules(tmp_path / "rules.json")
    written = json.loads((tmp_path / "rules.json").read_text("utf-8"))
    assert written == RULES and written["tv/one coil"]["origin"] == "search"


def test_the_shipped_file_is_as_the_script_writes_it(tmp_path):
    tune_defaults.write_rules(tmp_path / "rules.json")
    assert (tmp_path / "rules.json").read_text("utf-8") == RULES_FILE.read_text("utf-8")


@pytest.mark.parametrize(
    ("field", "best", "found", "reported"),
    [("level", 4, 4, []), ("level", 1e4, 0.5 * 3.2**3, ["level"]), ("share", 2, 0.9, ["share"])],
)
def test_a_range_is_widened_and_a_value_at_its_end_is_reported(head, field, best, found, reported):
    def method(scan, **values):
        return head + 0.01 * (1 + np.log(values[field] / best) ** 2)

    cases = [study.Case("head", head, rk.simulate_mri(head, head >= 0))]
    values, ends = tune_defaults.searched(method, {field: 0.5}, on=cases, trials=10)
    assert values[field] == pytest.approx(found, rel=0.1) and ends == reported
