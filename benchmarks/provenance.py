"""Save a table with how it was made."""

import json
import os
import platform
import subprocess
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from recon_kit.atomic import write_atomically
from recon_kit.devices import network_precision

SEEDS = {  # by the start of a table's name; the first match counts
    "wu2024-anova": "noise: the image's number; starts: 10 × position from 0 + start",
    "wu2024-table": "noise, where it is simulated: the image's number; random starts: 1",
    "wu2024-tuning": "noise: 0; random starts: 1; the search: 0",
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
    "series-pet": "noise: 1",
    "no-harm": "each scan: its row's seed",
    "pet-detectability": "noise, lesion sites and their presence: 0",
    "pet-bias": "noise and lesion sites: the person's position",
    "pet-quality": "noise: the number of the run; lesion sites: 0",
    "benchmark": "noise: 0, but the image's number for P01 and P08",
    ("wu2024", "mri", "pet", "rician"): "noise, where it is simulated: the image's number",
    "": "noise and masks: 0",
}


def record(table: pd.DataFrame, path: Path, commit: str = "") -> None:
    """Write ``table``, and its entry in the folder's provenance.json, by default for HEAD."""
    write_atomically(path, table.to_csv(index=False, lineterminator="\n"))
    head = subprocess.run(["git", "rev-parse", "--short", "HEAD"], capture_output=True, text=True)
    entry = {
        "commit": commit or head.stdout.strip(),
        "seeds": next(seeds for start, seeds in SEEDS.items() if path.name.startswith(start)),
        "hardware": f"{_processor()}, {os.cpu_count()} cores",
        "threads": torch.get_num_threads(),
        "precision": str(network_precision(torch.device("cpu"))),
        "versions": f"python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in ("torch", "numpy", "scipy")),
    }
    add_entries(path.parent, {path.name: entry})


def add_entries(folder: Path, entries: dict[str, Any]) -> None:
    file = folder / "provenance.json"
    earlier = json.loads(file.read_text("utf-8")) if file.exists() else {"format_version": 1}
    write_atomically(file, json.dumps(earlier | entries, indent=1) + "\n")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())
