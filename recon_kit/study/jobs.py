"""One case under one method: how it is computed, and the name under which it is cached."""

import inspect
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

from recon_kit.devices import choose_device, network_precision
from recon_kit.loading import load
from recon_kit.methods.denoisers import CLASSICAL, DOWNLOADED, SHIPPED
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.methods.registry import look_up
from recon_kit.methods.result import Result
from recon_kit.metrics import psnr
from recon_kit.networks.pretrained import shipped_file
from recon_kit.study.case import Case
from recon_kit.study.fingerprint import class_digest, code_digest, digest, file_digest

# What ``reconstruct`` cannot run: a method that needs the truth, and cases of two scans.
ORACLE = "recon_kit.papers.wu2024.oracle:oracle_result"
JOINT = "recon_kit.papers.choi2018.experiments:side_by_side"


class Job(NamedTuple):
    """``settings`` are the keyword arguments of ``reconstruct``, with its ``method``."""

    case: Case
    settings: Mapping[str, Any]

    @property
    def device(self) -> str | None:
        return self.settings.get("device")


class Arithmetic(NamedTuple):
    """What, besides our code, decides a result's digits. The last three are versions."""

    device: str
    precision: str
    torch: str
    numpy: str
    scipy: str


def compute(job: Job, expected_code: str) -> Result:
    """The reconstruction, with each iterate's PSNR added to its history."""
    if code_of(job) != expected_code:
        raise ValueError(
            "A worker has other code or weights than the process that asked for this case."
            " Install the same recon-kit everywhere, and restart the kernel after an edit."
        )
    _, truth, scan = job.case
    if job.settings["method"] == "em-oracle":
        return load(ORACLE)(scan, truth)
    if isinstance(scan, tuple):
        return load(JOINT)(scan, **job.settings)
    quality: list[float] = []
    result = reconstruct(scan, **job.settings, callback=lambda u: quality.append(psnr(u, truth)))
    history = result.history.assign(psnr=quality)
    return Result(result.image, history, result.method, misfit=result.misfit)


def arithmetic_here(device_name: str | None) -> Arithmetic:
    """What this process would compute with."""
    device = choose_device(device_name)
    libraries = torch.__version__[:], np.__version__, scipy.__version__
    return Arithmetic(device.type, str(network_precision(device)), *libraries)


def key_of(job: Job, arithmetic: Arithmetic | None = None) -> str:
    """A name that changes whenever the result could. By default, this process computes it."""
    arithmetic = arithmetic or arithmetic_here(job.device)
    scans = job.case.scan if isinstance(job.case.scan, tuple) else [job.case.scan]
    data = [(type(scan).__name__, scan.arguments()) for scan in scans]
    return digest(data, job.case.truth, job.settings, code_of(job), arithmetic)


def code_of(job: Job) -> str:
    """A hash of the code and the weights that this job runs on."""
    scan, name = job.case.scan, job.settings["method"]
    if isinstance(scan, tuple):
        networks = ("mwcnn", "auto-mri", "auto-pet") if "mwcnn" in name else ()
        return digest(code_digest([JOINT]), [*map(_shipped_digest, networks)])
    shared = code_digest([reconstruct.__module__, psnr.__module__]), class_digest(type(scan))
    if name == "em-oracle":
        return digest(shared, code_digest([ORACLE]))
    own = job.settings.keys() - inspect.signature(reconstruct).parameters.keys()
    method = look_up(name, [scan], own)
    parameters = inspect.signature(method.plan).parameters
    options = [option for option in ("denoiser", "finish", "weights") if option in method.options]
    chosen = [_weights(job.settings.get(option, parameters[option].default)) for option in options]
    shipped = [_shipped_digest(network) for network in method.networks_for(scan)]
    return digest(shared, code_digest([method.function]), method.variant, chosen, shipped)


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
    return file_digest(shipped_file(name))
