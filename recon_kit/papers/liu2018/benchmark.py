"""Table 2 of Liu et al. as a benchmark for ``study.tune`` and ``study.compare``."""

import pandas as pd

from recon_kit.papers.liu2018 import experiments
from recon_kit.study.benchmark import Benchmark, Groups
from recon_kit.study.case import is_quick
from recon_kit.study.tables import published_table, recorded_table


def _group(pattern: str, noise: float) -> str:
    return f"{pattern}, noise {noise:g}"


def _cases(profile: str, split: str) -> Groups:
    """A group for each pattern and noise level. Stand-ins and validation cases have one rate."""
    groups: Groups = {}
    for (pattern, noise, rate), cases in experiments.cases(profile, split).items():
        if rate == "1/4" or (split == "test" and not is_quick(profile)):
            groups.setdefault(_group(pattern, noise), []).extend(cases)
    return groups


def _recorded() -> pd.DataFrame:
    table = recorded_table("liu2018-images")
    names = [f"{r.pattern} {r.noise:g} {r.rate[2:]} {r.image}" for r in table.itertuples()]
    return table.assign(image=names)


def _published() -> pd.DataFrame:
    table = published_table("liu2018-table2")
    table["group"] = list(map(_group, table["pattern"], table["noise"]))
    return table.groupby(["group", "method"], as_index=False).agg(published=("psnr", "mean"))


BENCHMARK = Benchmark(
    cases=_cases,
    baselines={label: experiments.METHODS[label] for label in ("ZF", "TV", "ADMM-Net", "SCAE")},
    reference="SCAE",
    recorded=_recorded,
    published=_published,
    subject=lambda name: name.rpartition(" ")[2],
    subjects="the slices of one person",
    note="Each score is the mean over three sampling rates. The published scores are of other"
    " images, so compare only rankings and differences.",
)
