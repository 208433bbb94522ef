"""Time a class that shares this machine: python -m benchmarks.classroom

Each ratio should be near 1 or below. Run it on a quiet machine.
"""

import os
import subprocess
import sys
from contextlib import ExitStack

from recon_kit.threads import COUNT_SETTINGS, WAITING_SETTINGS

USERS = 6
# It waits after a small first round, so that all start together and loading is not timed.
STUDENT = """
import time
import numpy as np
import recon_kit as rk

def work(image):
    mri = rk.simulate_mri(image, rk.radial_mask(image.shape, acceleration=5), noise=0.01)
    rk.reconstruct(mri), rk.reconstruct(mri, "tv", iterations=20)
    rk.reconstruct(rk.simulate_pet(image[::2, ::2]))
    rk.denoise(image + np.random.default_rng(0).normal(0, 0.05, image.shape))

head = rk.example_image("head")
work(head[::4, ::4])
print(flush=True)
input()
started = time.perf_counter()
for _ in range({rounds}):
    work(head)
print((time.perf_counter() - started) / {rounds})
"""


def seconds(users: int, first: str = "", **settings: str) -> float:
    """The mean time of a round of work, for so many at once who run the line ``first`` first."""
    unset = (*COUNT_SETTINGS, *WAITING_SETTINGS, "MKL_NUM_THREADS")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    command = [sys.executable, "-c", first + STUDENT.format(rounds=3 if users == 1 else 1)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with ExitStack() as stack:
        students = [
            stack.enter_context(subprocess.Popen(command, env=environment | settings, **pipes))
            for _ in range(users)
        ]
        for student in students:
            student.stdout.readline()
        for student in students:
            student.stdin.write("\n")
        return sum(float(student.stdout.read()) for student in students) / users


def compare(users: int, baseline: str, **settings: str) -> None:
    base = seconds(users, **settings)
    print(f"{users} at once, {baseline}: {base:.2f} s", flush=True)
    for name, first in {"default settings": "", "torch imported first": "import torch"}.items():
        taken = seconds(users, first)
        print(f"{users} at once, {name}: {taken:.2f} s, ratio {taken / base:.2f}", flush=True)


if __name__ == "__main__":
    compare(USERS, "one thread each", OMP_NUM_THREADS="1")
    # What sleeping costs someone who has the machine alone. These are the libraries' own defaults.
    compare(1, "spinning", GOMP_SPINCOUNT="300000", OPENBLAS_NUM_THREADS=str(os.cpu_count()))
