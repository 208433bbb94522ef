"""Run methods on cases: in this process, on all cores or on a Dask cluster."""

import math
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import joblib
import numpy as np
import torch
from joblib import Parallel
from tqdm import tqdm

from recon_kit.arrays import Array, as_array
from recon_kit.devices import choose_device
from recon_kit.loading import load
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.methods.result import Result, as_history
from recon_kit.methods.torch_denoiser import evaluating, name_of
from recon_kit.metrics import psnr
from recon_kit.physics.batch import replaced
from recon_kit.physics.operator import Operator
from recon_kit.physics.scan import Scan
from recon_kit.study import cache
from recon_kit.study.benchmark import Case, Method, Methods
from recon_kit.study.cache import CACHE_KEY, Environment

Name = TypeVar("Name", bound=Hashable)
Key = str | int  # the hash under which a job is cached, or else the job's number
Outcome = tuple[Key, Result, Environment | None]  # with what computed the result

# What ``reconstruct`` cannot run: a method that needs the truth, and cases of two scans.
ORACLE = "recon_kit.papers.wu2024.methods:oracle_em"
JOINT = "recon_kit.papers.choi2018.experiments:side_by_side"
MAX_WORKERS = 4  # each takes up to 0.8 GB
WORTH_WORKERS = 2 * 256**2  # pixels; a smaller job would be done before the workers had started
# Without these, glibc returns each large tensor to the kernel, which takes a third of IRCNN's time.
REUSE_MEMORY = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**30)}
PROGRESS = "{n_fmt}/{total_fmt} cases |{bar:20}| {elapsed} spent, {remaining} left"


class Job(NamedTuple):
    """``settings`` are the keyword arguments of ``reconstruct``, with its ``method``.

    If the ``method`` is a function, it is called with the scan and the other settings.
    """

    case: Case
    settings: Mapping[str, Any]

    @property
    def device(self) -> str | None:
        """The device that ``reconstruct`` is given. A function reads its settings as it likes."""
        return None if callable(self.settings["method"]) else self.settings.get("device")


def settings_of(method: Method) -> dict[str, Any]:
    if isinstance(method, Mapping):
        return {"method": "auto", **method}
    if not (isinstance(method, str) or callable(method)):
        raise TypeError(
            "A method is a name, a dict of settings, or a function from a scan to an image,"
            f" not {type(method).__name__}."
        )
    return {"method": method}


def run_cases(cases: Sequence[Case], methods: Methods) -> dict[tuple[str, str], Result]:
    """Every method on every case, by (the case's name, the method's label)."""
    settings = {label: settings_of(method) for label, method in methods.items()}
    for label, each in settings.items():
        if each.get(CACHE_KEY) is not None:  # Two methods may both be at version "1".
            each[CACHE_KEY] = label, each[CACHE_KEY]
    return run({(c.name, label): Job(c, settings[label]) for c in cases for label in methods})


def run(jobs: Mapping[Name, Job]) -> dict[Name, Result]:
    """Each job's result: from the cache if it is there, else computed and then cached."""
    contents = {name: cache.content_of(*job) for name, job in jobs.items()}
    if (package := cache.environment_here(None).package) is None:
        warnings.warn(
            "recon-kit was changed after it was imported, so neither the cache nor workers are"
            " used. Restart Python, or the notebook's kernel.",
            stacklevel=2,
        )
        contents = dict.fromkeys(jobs)
    # Equal jobs share a key, and so are computed once. A job that cannot be cached has a number.
    keys = {name: content or number for number, (name, content) in enumerate(contents.items())}
    distinct = {key: jobs[name] for name, key in keys.items()}
    found = _from_cache({key: job for key, job in distinct.items() if isinstance(key, str)})
    missing = {key: job for key, job in distinct.items() if key not in found}
    bar = tqdm(
        total=len(distinct),
        initial=len(found),
        disable=not missing,
        bar_format=PROGRESS,
        smoothing=0,  # Methods differ widely in cost, so only the mean rate is useful.
        mininterval=1,
        leave=False,
    )
    with bar, closing(_outcomes(missing)) as outcomes:
        for key, result, environment in outcomes:
            if environment and environment.package == package:
                cache.store(result, str(key), environment)
            elif isinstance(key, str) and os.environ.get("RECON_KIT_SCHEDULER"):
                raise ValueError(
                    "A worker has other code or weights than the process that asked for this case."
                    " Install the same recon-kit everywhere, and restart the workers after an edit."
                )
            found[key] = result
            bar.update()
    return {name: found[key] for name, key in keys.items()}


def compute(job: Job) -> Result:
    """The reconstruction. If the truth is known, its history has each iterate's PSNR."""
    truth, scan, settings = _copied((job.case.truth, job.case.scan, dict(job.settings)))
    settings.pop(CACHE_KEY, None)
    method = settings["method"]
    if callable(method):
        return _by_function(job.case._replace(scan=scan), **settings)
    if method == "em-oracle":
        return load(ORACLE)(scan, truth)
    if isinstance(scan, tuple):
        return load(JOINT)(scan, **settings)
    if isinstance(scan, list):
        return _by_function(job.case._replace(scan=scan), partial(reconstruct, **settings))
    if truth is None or truth.ndim == 3:
        return reconstruct(scan, **settings)
    quality: list[float] = []
    result = reconstruct(
        scan, **settings, callback=lambda u: quality.append(psnr(without_phase(u, scan), truth))
    )
    return replace(result, history=result.history.assign(psnr=quality))


def without_phase(image: Array, scan: Any) -> Array:
    """The papers' metrics take the real part, which is right only if the scan's image is real."""
    return image if getattr(scan, "real", True) else np.abs(image)


def local_workers() -> int:
    """How many processes may run in parallel on this machine. With a GPU, only one."""
    return min(joblib.cpu_count(), MAX_WORKERS) if choose_device().type == "cpu" else 1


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


def _copied(value: Any) -> Any:
    """A copy with arrays of its own, so that a method cannot change what another will see.

    A deep copy would also repeat a user's networks, and the projector that scans share.
    """
    if isinstance(value, torch.Tensor):
        return value.clone()
    if isinstance(value, np.ndarray):
        return value.copy(order="K")
    if isinstance(value, Scan | Operator):
        return replaced(value, **_copied(vars(value)))
    if type(value) is dict:
        return {name: _copied(each) for name, each in value.items()}
    return type(value)(map(_copied, value)) if type(value) in (list, tuple) else value


def _by_function(case: Case, /, method: Callable[..., Any], **options: Any) -> Result:
    _, truth, scan = case
    first, frames = case.scans[0], (len(scan),) if isinstance(scan, list) else ()
    shape = (*frames, *(first.crop or first.shape)) if truth is None else np.shape(truth)
    started = time.perf_counter()
    with evaluating(method):
        output = method(scan, **options)
    row = {"seconds": time.perf_counter() - started}
    if output is None:
        raise ValueError(f"{name_of(method)} returned nothing. It must return the image.")
    if isinstance(output, list):  # a series
        output = [each.image if isinstance(each, Result) else each for each in output]
    output = output.image if isinstance(output, Result) else output
    image = as_array(output, f"image that {name_of(method)} returned", ())
    if image.shape[-len(shape) :] != tuple(shape) or image.size != np.prod(shape):
        raise ValueError(
            f"{name_of(method)} returned shape {image.shape}, but the image is {tuple(shape)}."
        )
    image = image.reshape(shape)
    if truth is not None and image.ndim == 2:
        row["psnr"] = psnr(without_phase(image, scan), truth)
    return Result(image, as_history([row]), name_of(method))


def _from_cache(jobs: Mapping[str, Job]) -> dict[Key, Result]:
    """The results that this machine has computed before, or workers like those now present."""
    offered = {each: [cache.environment_here(each)] for each in {j.device for j in jobs.values()}}
    if jobs and (address := os.environ.get("RECON_KIT_SCHEDULER")):
        with connect(address) as client:
            if not client.nthreads():
                print(f"Waiting for a worker to join {address}.", file=sys.stderr)
                client.wait_for_workers(1)
            for device, environments in offered.items():
                environments += _of_workers(client, device, environments[0])
    return {
        content: result
        for content, job in jobs.items()
        for environment in offered[job.device]
        if (result := cache.cached(content, environment))
    }


def _of_workers(client: Any, device: str | None, own: Environment) -> set[Environment]:
    """Those with our code. Any other worker is refused at its first case."""
    answers = client.run(cache.environment_here, device, on_error="ignore").values()
    offered = {each for each in answers if each.package == own.package} - {own}
    if others := {each.precision for each in offered} - {own.precision}:
        warnings.warn(
            f"Workers run the networks in {' and '.join(sorted(others))}, and this machine in"
            f" {own.precision}. For the same results everywhere, set RECON_KIT_FLOAT32=1 on every"
            " machine.",
            stacklevel=1,
        )
    return offered


def _outcomes(jobs: Mapping[Key, Job]) -> Generator[Outcome, None, None]:
    """Each job's outcome, as soon as it is complete."""
    # A user's code stays in this process, since a worker could import another version of it.
    # It runs first, so that a fault in it shows at once.
    ours = {k: j for k, j in jobs.items() if isinstance(k, str) and CACHE_KEY not in j.settings}
    yield from (_outcome(key, job) for key, job in jobs.items() if key not in ours)
    if ours:
        with _backend(list(ours.values())):
            pool = Parallel(batch_size=1, pre_dispatch="all", return_as="generator_unordered")
            yield from pool(joblib.delayed(_outcome)(key, job) for key, job in ours.items())


def _outcome(key: Key, job: Job) -> Outcome:
    """The environment is None unless ``key`` is still the job's hash, for its files may change."""
    result = compute(job)
    is_as_named = cache.content_of(*job) == key
    return key, result, cache.environment_here(job.device) if is_as_named else None


@contextmanager
def _backend(jobs: Sequence[Job]) -> Iterator[None]:
    """Tell joblib where to run these jobs."""
    if address := os.environ.get("RECON_KIT_SCHEDULER"):
        with connect(address) as client, joblib.parallel_config("dask", client=client) as config:
            # Joblib would run the jobs in this process if it counted just one worker.
            config["backend"].effective_n_jobs = lambda _: 2
            yield
        return
    # Joblib mistakes a worker that has built a projector for one that leaks, and replaces it.
    warnings.filterwarnings("ignore", "A worker stopped while some jobs")
    for name, value in REUSE_MEMORY.items():
        os.environ.setdefault(name, value)
    pixels = sum(math.prod(scan.shape) for job in jobs for scan in job.case.scans)
    is_small = len(jobs) == 1 or (pixels < WORTH_WORKERS and not _workers_are_running())
    # A process for each core is faster than threads, since the work is many small operations.
    with joblib.parallel_config(
        "loky",
        n_jobs=1 if is_small else local_workers(),
        max_nbytes=None,
        initializer=_adopt,
        initargs=(Path.cwd(), os.environ.get("RECON_KIT_FLOAT32", "")),
    ):
        yield


def _adopt(folder: Path, float32: str) -> None:
    """Give a worker the caller's state. Joblib starts new workers when these arguments change."""
    os.chdir(folder)
    os.environ["RECON_KIT_FLOAT32"] = float32


def _workers_are_running() -> bool:
    return any(child.name.startswith("Loky") for child in multiprocessing.active_children())
