"""The search for a rival's weight, on scores whose best weight is known."""

import numpy as np
import pytest

from benchmarks import coil_scoring, worker


@pytest.mark.parametrize("best", [1e-6, 0.004, 50])
def test_the_best_weight_is_found_however_far_it_lies_from_the_start(best):
    (found,) = worker.climb(lambda weight: -abs(np.log(weight / best)), (0.004,))
    assert best / 2**0.5 <= found <= best * 2**0.5


def test_two_weights_are_searched_together():
    assert worker.climb(lambda a, b: -abs(a - 8) - abs(b - 0.25), (1, 1)) == (8, 0.25)


def test_the_search_ends_where_no_weight_is_best():
    assert worker.climb(lambda weight: -weight, (1,)) == (0.0312,)


def test_a_rival_runs_once_with_each_weight_and_its_best_run_is_recorded(monkeypatch):
    monkeypatch.setitem(coil_scoring.TASKS, "measured", [("brain", "R2")])
    rng, tried = np.random.default_rng(0), []
    full = rng.normal(size=(2, 140, 116))
    truth = coil_scoring.root_sum_of_squares(full)
    error = 0.01 * truth.max() * rng.normal(size=truth.shape)

    def solve(_kspace, weight):
        tried.append(weight)
        return truth + error * (1 + abs(np.log(weight / 4)))

    (row,) = worker.measured_contest({"measured_brain": full}, lambda kspace: kspace, solve, 1)
    assert row["setting"] == 4 and sorted(tried[1:]) == [1, 2, 4, 8]
    assert row["psnr"] == coil_scoring.scores(truth + error, full)["psnr"]
