"""Does tuning on small scans lower the scores of Table 2? python -m benchmarks.tune_full_size

The paper's four methods are tuned again, on two validation scans of the full size. Each search
starts from the settings that the small scans gave. P01-P15 are scored once, after the search.
"""

import os
from pathlib import Path

import pandas as pd

import recon_kit as rk
from benchmarks.provenance import record
from recon_kit import study
from recon_kit.data import validation
from recon_kit.papers.wu2024.experiments import (
    RANGES,
    TRIALS,
    TUNED_RUN,
    as_tuned,
    first_set,
    released_methods,
)
from recon_kit.study.benchmark import PAPERS_PSNR


def main() -> None:
    os.environ["RECON_KIT_FLOAT32"] = "1"  # The scores of Table 2 are computed in float32 too.
    _, t1, _, other_t1, _ = validation.pet_images()
    validation_cases = [
        study.Case(f"validation {seed + 1}", image, rk.simulate_pet(image, seed=seed))
        for seed, image in enumerate([t1, other_t1])
    ]
    test_cases = first_set("PET", "paper")
    small = study.recorded_table("wu2024-tuning-pet").set_index(["images", "method"])
    recorded = study.means_of(study.recorded_table("wu2024-table2"))["P01-P15"]
    methods = released_methods("PET", **TUNED_RUN)
    rows = []
    for label, fixed in methods.items():
        start = small.loc["T1 as activity", label][list(RANGES["PET"])].dropna().to_dict()
        ranges = {name: RANGES["PET"][name] for name in start}
        best = study.tune(
            fixed, ranges, on=validation_cases, trials=TRIALS, start=start, metrics=PAPERS_PSNR
        )
        trials = best.trials["psnr"]
        comparison = study.compare({label: fixed | best}, on=test_cases, metrics=PAPERS_PSNR)
        row = {
            "method": label,
            "gain on validation": round(trials.max() - trials.iloc[0], 3),
            "P01-P15, tuned at 96²": round(recorded[as_tuned(label)], 3),
            "P01-P15, tuned at 256²": round(comparison.scores["psnr"].mean(), 3),
        }
        print(row | best, flush=True)
        rows.append(row | best)
    record(pd.DataFrame(rows), Path("results", "full-size-tuning.csv"))


if __name__ == "__main__":
    main()
