"""Run jobs in this process, on all cores or on a Dask cluster, and cache each result at once."""

import math
import multiprocessing
import os
import pickle
import sys
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import cloudpickle
import joblib
import pooch
from tqdm import tqdm

from recon_kit.atomic import atomic_path
from recon_kit.devices import choose_device
from recon_kit.io.stored import load_result, write_stored
from recon_kit.methods.result import Result
from recon_kit.study.case import Case
from recon_kit.study.fingerprint import Unknowable, digest
from recon_kit.study.jobs import (
    Arithmetic,
    Job,
    Method,
    arithmetic_here,
    code_of,
    compute,
    content_of,
    settings_of,
)

Name = TypeVar("Name", bound=Hashable)
Methods = Mapping[str, Method]  # by label

MOST_WORKERS = 4  # each takes up to 0.8 GB
WORTH_WORKERS = 2 * 256**2  # pixels; a smaller job would be done before the workers had started
# Without these, glibc returns each large tensor to the kernel, which takes a third of IRCNN's time.
REUSE_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**30)}


def run_cases(cases: Sequence[Case], methods: Methods) -> dict[tuple[str, str], Result]:
    """Every method on every case, by (the case's name, the method's label)."""
    pairs = ((case, label) for case in cases for label in methods)
    return run(
        {(case.name, label): Job(case, settings_of(methods[label])) for case, label in pairs}
    )


def run(jobs: Mapping[Name, Job]) -> dict[Name, Result]:
    """Each job's result: from the cache if it is there, else computed and then cached."""
    contents: dict[Name, str] = {}
    for name, job in jobs.items():
        with suppress(Unknowable):  # a cached result could be out of date, so none is stored
            contents[name] = content_of(job)
    distinct = {content: jobs[name] for name, content in contents.items()}
    found = {key: _cached(key, arithmetic_here(job.device)) for key, job in distinct.items()}
    if missing := {key: distinct[key] for key, result in found.items() if result is None}:
        layout = "{n_fmt}/{total_fmt} cases |{bar:20}| {elapsed} spent, {remaining} left"
        with tqdm(
            total=len(found),
            initial=len(found) - len(missing),
            bar_format=layout,
            smoothing=0,  # methods differ widely in cost, so only the mean rate is useful
            mininterval=1,
            leave=False,
            file=sys.stderr,
        ) as bar:
            for key, result in _completed(missing):
                found[key] = result
                bar.update()
    return {
        name: found[contents[name]] if name in contents else compute(job)
        for name, job in jobs.items()
    }


def cache_folder() -> Path:
    return Path(os.environ.get("RECON_KIT_CACHE") or pooch.os_cache("recon-kit-cases"))


def local_workers() -> int:
    """How many processes may run in parallel on this machine. With a GPU, only one."""
    return min(joblib.cpu_count(), MOST_WORKERS) if choose_device().type == "cpu" else 1


def connect(address: str) -> Any:
    """A client of the Dask scheduler at ``address``."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('A scheduler needs Dask: pip install "dask[distributed]"') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"No Dask scheduler answers at {address}: {error}") from error


def _completed(jobs: Mapping[str, Job]) -> Iterator[tuple[str, Result]]:
    """Cache and yield the results in the order in which they are completed."""
    if address := os.environ.get("RECON_KIT_SCHEDULER"):
        yield from _on_cluster(address, jobs)
        return
    pixels = sum(math.prod(scan.shape) for job in jobs.values() for scan in job.scans)
    is_small = len(jobs) == 1 or (pixels < WORTH_WORKERS and not _workers_are_running())
    left = dict(jobs)
    if not is_small and local_workers() > 1:
        for key, result in _on_local_workers(jobs):
            del left[key]
            yield key, result
    for key, job in left.items():
        result = compute(job)
        _store(result, key, arithmetic_here(job.device))
        yield key, result


def _on_local_workers(jobs: Mapping[str, Job]) -> Iterator[tuple[str, Result]]:
    """The results of those jobs that a worker can run with exactly this process's code."""
    # Joblib mistakes a worker that has built a projector for one that leaks, and replaces it.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    for name, value in REUSE_MEMORY.items():
        os.environ.setdefault(name, value)

    def tasks() -> Iterator[Any]:
        for key, job in jobs.items():
            with suppress(pickle.PicklingError, TypeError):
                yield joblib.delayed(_if_same_code)(key, cloudpickle.dumps(job), code_of(job))

    # A process for each core is faster than threads, since the work is many small operations.
    pool = joblib.Parallel(local_workers(), batch_size=1, return_as="generator_unordered")
    for key, result, arithmetic in filter(None, pool(tasks())):
        _store(result, key, arithmetic)
        yield key, result


def _if_same_code(key: str, sent: bytes, code: str) -> tuple[str, Result, Arithmetic] | None:
    """None if this worker cannot import a user's module, or has an older version of it."""
    try:
        job = pickle.loads(sent)
    except (ImportError, AttributeError):
        return None
    return _keyed(key, job) if code_of(job) == code else None


def _workers_are_running() -> bool:
    return any(child.name.startswith("Loky") for child in multiprocessing.active_children())


def _on_cluster(address: str, jobs: Mapping[str, Job]) -> Iterator[tuple[str, Result]]:
    """If a worker dies, the scheduler gives its cases to another."""
    with connect(address) as client:
        from distributed import as_completed

        if not client.nthreads():
            print(f"Waiting for a worker to join {address}.", file=sys.stderr)
            client.wait_for_workers(1)
        offered = {name: _ask_workers(client, name) for name in {j.device for j in jobs.values()}}
        futures = []
        for key, job in jobs.items():
            earlier = (_cached(key, arithmetic) for arithmetic in offered[job.device])
            if (found := next((each for each in earlier if each is not None), None)) is not None:
                yield key, found
            else:
                futures.append(client.submit(_keyed, key, job, code_of(job), key=f"case-{key}"))
        for future in as_completed(futures, loop=client.loop):
            key, result, arithmetic = future.result()
            _store(result, key, arithmetic)
            yield key, result
            future.release()


def _ask_workers(client: Any, device: str | None) -> set[Arithmetic]:
    """The workers' devices and precisions. A worker that cannot answer fails on its first case."""
    offered = set(client.run(arithmetic_here, device, on_error="ignore").values())
    own = arithmetic_here(device).precision
    if others := {each.precision for each in offered} - {own}:
        warnings.warn(
            f"Workers run the networks in {' and '.join(sorted(others))}, and this machine in"
            f" {own}. For the same results everywhere, set RECON_KIT_FLOAT32=1 on every machine.",
            stacklevel=1,
        )
    return offered


def _keyed(key: str, job: Job, code: str | None = None) -> tuple[str, Result, Arithmetic]:
    """Runs on a worker, whose device and precision may differ from those of the caller."""
    return key, compute(job, code), arithmetic_here(job.device)


def _entry(content: str, arithmetic: Arithmetic) -> Path:
    return cache_folder() / f"{digest(content, arithmetic)}.npz"


def _cached(content: str, arithmetic: Arithmetic) -> Any:
    """The stored result; None if it is missing or cannot be read completely."""
    try:
        return load_result(_entry(content, arithmetic))
    except (OSError, ValueError):
        return None


def _store(result: Result, content: str, arithmetic: Arithmetic) -> None:
    path = _entry(content, arithmetic)
    try:
        with atomic_path(path) as scratch, scratch.open("wb") as stream:
            write_stored(stream, [result], is_list=False)
    except OSError as error:
        warnings.warn(
            f"Results cannot be cached in {path.parent} ({error.strerror}). Set RECON_KIT_CACHE to"
            " a writable folder with free space.",
            stacklevel=3,
        )
