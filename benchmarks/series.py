"""Series beside BART, the leak of an event, and dynamic PET: python -m benchmarks.series"""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import recon_kit as rk
from benchmarks.bart_series import bart_rows
from benchmarks.provenance import record
from recon_kit.arrays import Array
from recon_kit.study.benchmark import Case
from recon_kit.study.series import BENCHMARK, series_case, series_scores

EVENT, EVENT_FRAME, EVENT_PLACE = 0.3, 10, np.s_[44:48, 54:58]  # in the blood of the left ventricle


def images_of(scans: list[rk.Scan], settings: Any) -> Array:
    settings = {"method": settings} if isinstance(settings, str) else settings
    return np.abs([result.image for result in rk.reconstruct(scans, **settings)])


def our_rows(case: Case) -> Iterator[dict[str, Any]]:
    for label, settings in BENCHMARK.baselines.items():
        fresh = [rk.MRIScan(scan.data, scan.mask, check=False) for scan in case.scan]
        started = time.perf_counter()
        scores = series_scores(images_of(fresh, settings), case)
        yield {
            "image": case.name,
            "method": label,
            **scores,
            "seconds": time.perf_counter() - started,
        }


def leak_rows(case: Case) -> Iterator[dict[str, Any]]:
    """The share of a bright spot in one frame that each method shows there, and in other frames."""
    marked = case.truth.copy()
    marked[EVENT_FRAME][EVENT_PLACE] += EVENT
    for label, settings in BENCHMARK.baselines.items():
        without, with_event = (
            images_of(series_case("", truth, 8).scan, settings) for truth in (case.truth, marked)
        )
        shares = 100 * (with_event - without)[:, *EVENT_PLACE].mean((1, 2), float) / EVENT
        others = np.delete(shares, EVENT_FRAME)
        yield {
            "method": label,
            "in its frame (%)": shares[EVENT_FRAME],
            "most in another (%)": others.max(),
        }


def pet_rows() -> Iterator[dict[str, Any]]:
    """Frames that last longer and longer. The curve is that of the most active grey matter."""
    truth = rk.example_series("brain-pet", 16, 96)
    grey = truth[8] > 0.7 * np.quantile(truth[8], 0.99)
    for counts in (3e5, 3e6, 3e7):
        scans = rk.simulate_pet(
            truth, seed=1, counts=counts, durations=np.geomspace(1, 10, 16), psf=2
        )
        for label, settings in BENCHMARK.baselines.items():
            started = time.perf_counter()
            images = images_of(scans, settings)
            ratios = images[:, grey].mean(1) / truth[:, grey].mean(1)
            yield {
                "counts": f"{counts:,.0f}",
                "method": label,
                "psnr": rk.psnr(images, truth),
                "curve's distortion (%)": 100 * np.abs(ratios / ratios.mean() - 1).max(),
                "seconds": time.perf_counter() - started,
            }


def main() -> None:
    cases = [case for (case,) in BENCHMARK.cases("paper", "test").values()]
    tables = {
        "series": (row for case in cases for rows in (bart_rows, our_rows) for row in rows(case)),
        "series-leak": leak_rows(cases[0]),
        "series-pet": pet_rows(),
    }
    for name, rows in tables.items():
        table = pd.DataFrame(rows).round(2)
        record(table, Path("results", f"{name}.csv"))
        print(table.to_string(index=False), flush=True)


if __name__ == "__main__":
    main()
