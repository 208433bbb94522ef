"""Keep threads from spinning, so that many users can share one machine.

A thread that spins while it waits takes the core from the very thread that it waits for.
"""

import ctypes
import os
import sys
import threading
from importlib import import_module

from threadpoolctl import ThreadpoolController

WAITING_SETTINGS = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME", "KMP_LIBRARY")
COUNT_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "GOTO_NUM_THREADS")


def share_cores() -> None:
    """Best called before torch loads. What the user has set in the environment stays."""
    if not any(name in os.environ for name in WAITING_SETTINGS):
        _let_openmp_sleep()
    if not any(name in os.environ for name in COUNT_SETTINGS):
        # NumPy's OpenBLAS spins even within a call, and our heavy work is all in torch.
        import_module("numpy")
        openblas = ThreadpoolController().select(internal_api="openblas")
        openblas.select(threading_layer="pthreads").limit(limits=1)


def _let_openmp_sleep() -> None:
    os.environ["OMP_WAIT_POLICY"] = "PASSIVE"
    torch = sys.modules.get("torch")
    if torch is None or sys.platform == "win32" or torch.get_num_threads() == 1:
        return
    # OpenMP read the environment as it loaded. A library's handle also finds what it links to.
    openmp = ctypes.CDLL(sys.modules["torch._C"].__file__)
    if hasattr(openmp, "kmp_set_blocktime"):  # LLVM's and Intel's, as in conda
        openmp.kmp_set_blocktime(0)
    elif sys.platform == "linux" and hasattr(openmp, "GOMP_parallel"):
        _park_team(openmp, len(os.sched_getaffinity(0)) + 1)


def _park_team(openmp: ctypes.CDLL, size: int) -> None:
    """GNU's OpenMP has no such call, but all but stops spinning once it has more threads than CPUs.

    So give it a second team, which does nothing once and then sleeps for as long as its leader.
    """
    started = threading.Event()

    def lead() -> None:
        openmp.GOMP_parallel(openmp.omp_get_thread_num, None, size, 0)
        started.set()
        threading.Event().wait()

    threading.Thread(target=lead, name="recon-kit idle team", daemon=True).start()
    started.wait()
