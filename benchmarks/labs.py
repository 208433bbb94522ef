"""Time each lab from an empty cache, with its memory and its sliders: python -m benchmarks.labs

The time that the book's frames take is that of the sliders, and is not counted as the lab's.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nbformat
import pandas as pd
import psutil

from benchmarks.provenance import record
from recon_kit.report.reproduce import select_lessons


def peak_while_running(command: list[str], environment: dict[str, str]) -> float:
    """The most memory, in MB, that the command's children held together: kernel and workers."""
    peak = 0
    with psutil.Popen(command, env=os.environ | environment) as process:
        while process.poll() is None:
            try:
                peak = max(peak, sum(c.memory_info().rss for c in process.children(recursive=True)))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return peak / 1e6


def measure(lab: Path) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as scratch:
        command = [
            sys.executable,
            "-m",
            "papermill",
            lab,
            Path(scratch, lab.name),
            "--log-level=ERROR",
        ]
        command += ["--no-progress-bar"]
        environment = {"RECON_KIT_CACHE": scratch, "RECON_KIT_FRAMES": "1"}
        megabytes = peak_while_running(list(map(str, command)), environment)
        notebook = nbformat.read(Path(scratch, lab.name), 4)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    widgets = [each.metadata.widget for each in outputs if "widget" in each.get("metadata", {})]
    trials = sum(sum(widget.seconds) for widget in widgets)
    slowest = max((max(widget.seconds) for widget in widgets if not widget.slow), default=None)
    return {
        "lab": lab.stem,
        "seconds": round(notebook.metadata.papermill.duration - trials),
        "peak MB": round(megabytes),
        "slowest slider ms": slowest and round(1000 * slowest),
    }


if __name__ == "__main__":
    table = pd.DataFrame(map(measure, select_lessons(sys.argv[1:]))).convert_dtypes()
    print(table.to_string(index=False))
    if not sys.argv[1:]:
        record(table, Path("results", "labs.csv"))
