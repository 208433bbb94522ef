"""Make idle threads sleep instead of busy-waiting, so that many users can share one machine.

A busy-waiting thread takes CPU time from the thread that it is waiting for.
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
    """Call this before importing torch if possible. The user's environment settings are kept."""
    if not any(name in os.environ for name in WAITING_SETTINGS):
        _let_openmp_sleep()
    if not any(name in os.environ for name in COUNT_SETTINGS):
        # NumPy's OpenBLAS busy-waits even within a call, and our heavy work is all in torch.
        import_module("numpy")
        openblas = ThreadpoolController().select(internal_api="openblas")
        openblas.select(threading_layer="pthreads").limit(limits=1)


def _let_openmp_sleep() -> None:
    os.environ["OMP_WAIT_POLICY"] = "PASSIVE"
    torch = sys.modules.get("torch")
    if torch is None or sys.platform == "win32" or torch.get_num_threads() == 1:
        return
    # OpenMP has already read the environment, so call it directly, through torch's library.
    openmp = ctypes.CDLL(sys.modules["torch._C"].__file__)
    if hasattr(openmp, "kmp_set_blocktime"):  # LLVM's and Intel's, as in conda
        openmp.kmp_set_blocktime(0)
    elif sys.platform == "linux" and hasattr(openmp, "GOMP_parallel"):
        _start_idle_team(openmp, len(os.sched_getaffinity(0)) + 1)


def _start_idle_team(openmp: ctypes.CDLL, size: int) -> None:
    """GNU OpenMP has no such call, but almost stops busy-waiting with more threads than CPUs.

    So start a second team of threads, which runs one trivial task and then sleeps until exit.
    """
    started = threading.Event()

    def start_team() -> None:
        openmp.GOMP_parallel(openmp.omp_get_thread_num, None, size, 0)
        started.set()
        threading.Event().wait()

    threading.Thread(target=start_team, name="recon-kit idle team", daemon=True).start()
    started.wait()
