"""Judged by what threads do, which does not depend on how busy the machine is."""

import os
import subprocess
import sys

import pytest

from recon_kit.threads import COUNT_SETTINGS, WAITING_SETTINGS

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2, reason="needs Linux and two cores"
)
# A spinning thread is "R", running or ready to, and a sleeping one is "S".
PROBE = """
import time, pathlib, threadpoolctl, recon_kit, torch

torch.set_num_threads(max(torch.get_num_threads(), 2))
torch.ones(2**20).sin()
for _ in range(200):
    tasks = pathlib.Path("/proc/self/task").glob("*/stat")
    awake = sum(task.read_text().rpartition(")")[2].split()[0] == "R" for task in tasks)
    if awake == 1:
        break
    time.sleep(0.01)
(blas,) = (each for each in threadpoolctl.threadpool_info() if "numpy" in each["filepath"])
print(awake - 1, blas["num_threads"])
"""
# Torch loads while told to spin for ever, as a stand-in for its default of some milliseconds.
TORCH_FIRST = """
import os
os.environ["GOMP_SPINCOUNT"] = "infinite"
import torch
del os.environ["GOMP_SPINCOUNT"]
"""


def run(code, **settings):
    unset = (*COUNT_SETTINGS, *WAITING_SETTINGS, "MKL_NUM_THREADS")  # Dask's tests set the last
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=environment | settings, capture_output=True, text=True, check=True
    )


def test_openmp_is_told_not_to_spin_before_it_loads():
    shown = run("import recon_kit", OMP_DISPLAY_ENV="verbose").stderr
    assert "GOMP_SPINCOUNT = '0'" in shown and "GOMP_SPINCOUNT = '300000'" not in shown


def test_threads_sleep_and_numpy_has_one_though_torch_came_first():
    assert run(TORCH_FIRST + PROBE).stdout.split() == ["0", "1"]


def test_a_users_own_settings_stay():
    own = {"OMP_WAIT_POLICY": "ACTIVE", "OPENBLAS_NUM_THREADS": "2"}
    spinning, blas = map(int, run(TORCH_FIRST + PROBE, **own).stdout.split())
    assert spinning > 0 and blas == 2
