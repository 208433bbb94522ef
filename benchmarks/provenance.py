"""Save a table with how it was made. To keep a report's: python -m benchmarks.provenance CSV..."""

import json
import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import torch

from recon_kit.atomic import write_atomically
from recon_kit.devices import network_precision

SEEDS = {  # by the start of a table's name; the first match counts
    "wu2024-anova": "noise: the image's number; random starts: 10 × image from 0 + start from 1",
    "anova": "those of wu2024-anova-runs.csv",
    ("claims", "questions"): "those of the tables that it judges",
    "trust": "lesion sites and noise: 0; the lesions' own counts: 1",
    "choi2018": "masks: 0; noise: the person's position, or the slice's for real pairs",
    "wu2024-frame": "noise: the person's position, or the number of the run; the weak network: 0",
    (
        "ding2020",
        "liu2018",
    ): "masks: 0; noise: the image's number, but 0 under Ding's changed masks",
    "pet-rivals": "noise: the image's position, or 0 for a volume; withheld counts: the split",
    "pet-quality": "noise: the number of the run; lesion sites: 0",
    "benchmark": "noise: 0, but the image's number for P01 and P08",
    ("wu2024", "mri", "pet", "rician"): "noise, where it is simulated: the image's number",
    "": "noise and masks: 0",
}


def record(table: pd.DataFrame, path: Path) -> None:
    """Write ``table``, and its entry in the folder's provenance.json."""
    write_atomically(path, table.to_csv(index=False, lineterminator="\n"))
    commit = subprocess.run(["git", "rev-parse", "--short", "HEAD"], capture_output=True, text=True)
    ledger = path.with_name("provenance.json")
    entries = json.loads(ledger.read_text("utf-8")) if ledger.exists() else {"format_version": 1}
    entries[path.name] = {
        "commit": commit.stdout.strip(),
        "seeds": next(seeds for start, seeds in SEEDS.items() if path.name.startswith(start)),
        "hardware": f"{_processor()}, {os.cpu_count()} cores",
        "threads": torch.get_num_threads(),
        "precision": str(network_precision(torch.device("cpu"))),
        "versions": f"python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in ("torch", "numpy", "scipy")),
    }
    write_atomically(ledger, json.dumps(entries, indent=1) + "\n")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


if __name__ == "__main__":
    for file in map(Path, sys.argv[1:]):
        record(pd.read_csv(file, dtype=str, keep_default_na=False), Path("results", file.name))
