"""One case under one method: how it is computed, named and stored."""

import inspect
import time
import zipfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

from recon_kit.devices import choose_device, network_precision
from recon_kit.io.atomic import atomic_path
from recon_kit.methods.denoisers import CLASSICAL, DOWNLOADED, SHIPPED
from recon_kit.methods.joint import reconstruct_joint
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.methods.registry import look_up
from recon_kit.methods.result import Result, as_history
from recon_kit.networks.pretrained import WEIGHTS
from recon_kit.study.cases import Case
from recon_kit.study.fingerprint import code_digest, digest, file_digest
from recon_kit.study.metrics import psnr
from recon_kit.study.oracle import em_oracle_stop

FORMAT_VERSION = 1
ORACLE = "em-oracle"  # a method of the runner alone, since it needs the truth


class Job(NamedTuple):
    """``settings`` are the keyword arguments of ``reconstruct``, with its ``method``."""

    case: Case
    settings: Mapping[str, Any]


def compute(job: Job, expected_code: str) -> Result:
    """The reconstruction, with each iterate's PSNR added to its history."""
    if code_of(job) != expected_code:
        raise ValueError(
            "A worker has other code or weights than the process that asked for this case."
            " Install the same recon-kit everywhere, and restart the kernel after an edit."
        )
    (_, truth, scan), started = job.case, time.perf_counter()
    if job.settings["method"] == ORACLE:
        image = em_oracle_stop(scan, truth)
        row = {"seconds": time.perf_counter() - started, "psnr": psnr(image, truth)}
        return Result(image, as_history([row]), ORACLE)
    if isinstance(scan, tuple):  # the two images lie side by side, as in the truth
        pet, mri = reconstruct_joint(*scan, **job.settings)
        return Result(np.hstack([pet.image, mri.image]), pet.history, pet.method)
    quality: list[float] = []
    result = reconstruct(scan, **job.settings, callback=lambda u: quality.append(psnr(u, truth)))
    return Result(result.image, result.history.assign(psnr=quality), result.method)


def key_of(job: Job) -> str:
    """A name that changes whenever the result could."""
    device = choose_device(job.settings.get("device"))
    libraries = [torch.__version__[:], np.__version__, scipy.__version__]
    arithmetic = [device.type, str(network_precision(device)), *libraries]
    scan, truth = job.case.scan, job.case.truth
    if isinstance(scan, tuple):
        return digest([vars(each) for each in scan], job.settings, code_of(job), arithmetic)
    return digest(type(scan).__name__, vars(scan), truth, job.settings, code_of(job), arithmetic)


def code_of(job: Job) -> str:
    """A hash of the code and the weights that this job runs on."""
    scan, name = job.case.scan, job.settings["method"]
    if isinstance(scan, tuple):
        networks = ("mwcnn", "auto-mri", "auto-pet") if "mwcnn" in name else ()
        return digest(
            code_digest([reconstruct_joint.__module__]), [*map(_shipped_digest, networks)]
        )
    modules = [each.__module__ for each in (reconstruct, psnr, *type(scan).__mro__)]
    if name == ORACLE:
        return code_digest([*modules, em_oracle_stop.__module__])
    own = job.settings.keys() - inspect.signature(reconstruct).parameters.keys()
    method = look_up(name, [scan], own)
    plan = method.plan
    bound = getattr(plan, "args", ()), getattr(plan, "keywords", {})
    modules.append(getattr(plan, "func", plan).__module__)

    parameters = inspect.signature(plan).parameters
    options = [option for option in ("denoiser", "finish", "weights") if option in method.options]
    chosen = [_weights(job.settings.get(option, parameters[option].default)) for option in options]
    return digest(code_digest(modules), bound, chosen, list(map(_shipped_digest, method.networks)))


def save(result: Result, path: Path) -> None:
    columns: dict[str, Any] = {
        f"history/{name}": c.to_numpy() for name, c in result.history.items()
    }
    with atomic_path(path) as scratch:
        np.savez(
            scratch,
            format_version=FORMAT_VERSION,
            image=result.image,
            method=result.method,
            **columns,
        )


def load(path: Path) -> Result | None:
    """The stored result; None if there is none, or none that can be read whole."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            if stored["format_version"] != FORMAT_VERSION:
                return None
            names = [name for name in stored if name.startswith("history/")]
            history = as_history({name.removeprefix("history/"): stored[name] for name in names})
            return Result(stored["image"], history, str(stored["method"]))
    except (OSError, ValueError, KeyError, EOFError, TypeError, zipfile.BadZipFile):
        return None


def _weights(network: Any) -> str | None:
    if network is None or network in (*CLASSICAL, DOWNLOADED):  # a download is pinned
        return None
    if network in SHIPPED:
        return _shipped_digest(network)
    digest(network)  # refuses a function
    return file_digest(Path(network))


@cache
def _shipped_digest(name: str) -> str:
    """Read once, as the network itself is."""
    return file_digest(WEIGHTS / f"{name}.safetensors")
