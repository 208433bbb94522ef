"""One case under one method: how it is computed, and the name under which it is cached."""

import copy
import inspect
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

from recon_kit.arrays import as_array
from recon_kit.devices import choose_device, network_precision
from recon_kit.loading import load
from recon_kit.methods.denoisers import CLASSICAL, DOWNLOADED, SHIPPED
from recon_kit.methods.reconstruction import reconstruct
from recon_kit.methods.registry import look_up
from recon_kit.methods.result import Result, as_history
from recon_kit.metrics import psnr
from recon_kit.networks.pretrained import shipped_file
from recon_kit.physics.scan import Scan
from recon_kit.study.case import Case
from recon_kit.study.fingerprint import digest
from recon_kit.study.package_code import code_digest, file_digest, whole_package_digest

# What ``reconstruct`` cannot run: a method that needs the truth, and cases of two scans.
ORACLE = "recon_kit.papers.wu2024.baselines:oracle_result"
JOINT = "recon_kit.papers.choi2018.experiments:side_by_side"

# A method is a name, the keyword arguments of ``reconstruct``, or a function of a scan.
Method = str | Mapping[str, Any] | Callable[..., Any]


class Job(NamedTuple):
    """``settings`` are the keyword arguments of ``reconstruct``, with its ``method``.

    If the ``method`` is a function, it is called with the scan and the other settings.
    """

    case: Case
    settings: Mapping[str, Any]

    @property
    def device(self) -> str | None:
        return self.settings.get("device")

    @property
    def scans(self) -> tuple[Scan, ...]:
        return self.case.scan if isinstance(self.case.scan, tuple) else (self.case.scan,)


class Arithmetic(NamedTuple):
    """What decides a result's digits, besides our code. The last three are versions."""

    device: str
    precision: str
    torch: str
    numpy: str
    scipy: str


def settings_of(method: Method) -> dict[str, Any]:
    if isinstance(method, Mapping):
        return {"method": "auto", **method}
    if not (isinstance(method, str) or callable(method)):
        raise TypeError(
            "A method is a name, a dict of settings, or a function from a scan to an image,"
            f" not {type(method).__name__}."
        )
    return {"method": method}


def name_of(function: Any) -> str:
    """The name of a function, a ``partial`` of one, or a module's class."""
    function = getattr(function, "func", function)
    return getattr(function, "__name__", type(function).__name__)


def compute(job: Job, expected_code: str | None = None) -> Result:
    """The reconstruction. If the truth is known, its history has each iterate's PSNR."""
    if expected_code is not None and code_of(job) != expected_code:
        raise ValueError(
            "A worker has other code or weights than the process that asked for this case."
            " Install the same recon-kit everywhere, and restart the kernel after an edit."
        )
    _, truth, scan = job.case
    method = job.settings["method"]
    if method == "em-oracle":
        return load(ORACLE)(scan, truth)
    if isinstance(scan, tuple) and isinstance(method, str):
        return load(JOINT)(scan, **job.settings)
    scan = copy.copy(scan)  # so that the time of every method includes the coils' calibration
    if callable(method):
        return _by_function(scan, truth, **job.settings)
    if truth is None:
        return reconstruct(scan, **job.settings)
    quality: list[float] = []
    result = reconstruct(scan, **job.settings, callback=lambda u: quality.append(psnr(u, truth)))
    return replace(result, history=result.history.assign(psnr=quality))


def _by_function(scan: Any, truth: Any, /, method: Callable[..., Any], **options: Any) -> Result:
    started = time.perf_counter()
    output = method(scan, **options)
    row = {"seconds": time.perf_counter() - started}
    if output is None:
        raise ValueError(f"{name_of(method)} returned nothing. It must return the image.")
    output = output.image if isinstance(output, Result) else output
    image = as_array(output, f"image that {name_of(method)} returned", ())
    shape = (scan.crop or scan.shape) if truth is None else np.shape(truth)
    if image.shape[-2:] != tuple(shape) or image.size != np.prod(shape):
        raise ValueError(
            f"{name_of(method)} returned shape {image.shape}, but the image is {tuple(shape)}."
        )
    image = image.reshape(shape)
    row |= {} if truth is None else {"psnr": psnr(image, truth)}
    return Result(image, as_history([row]), name_of(method))


def arithmetic_here(device_name: str | None) -> Arithmetic:
    """What this process would compute with."""
    device = choose_device(device_name)
    libraries = torch.__version__[:], np.__version__, scipy.__version__
    return Arithmetic(device.type, str(network_precision(device)), *libraries)


def content_of(job: Job) -> str:
    """A hash of the job's data, settings, code and weights."""
    data = [(type(scan).__name__, _state(scan)) for scan in job.scans]
    return digest(data, job.case.truth, job.settings, code_of(job))


def _state(scan: Scan) -> Mapping[str, Any]:
    try:
        return scan.arguments()
    except (TypeError, ValueError):  # it holds code, or does not keep its arguments
        return vars(scan)


def code_of(job: Job) -> str:
    """A hash of the code and the weights that this job runs on."""
    scan, name = job.case.scan, job.settings["method"]
    if functions := [each for each in job.settings.values() if callable(each)]:
        return digest(whole_package_digest(), functions, [type(each) for each in job.scans])
    if isinstance(scan, tuple):
        networks = ("mwcnn", "auto-mri", "auto-pet") if "mwcnn" in name else ()
        return digest(code_digest([JOINT]), [*map(_shipped_digest, networks)])
    modules = [each.__module__ for each in (reconstruct, psnr, *type(scan).__mro__)]
    shared = code_digest(modules), type(scan)
    if name == "em-oracle":
        return digest(shared, code_digest([ORACLE]))
    own = job.settings.keys() - inspect.signature(reconstruct).parameters.keys()
    method = look_up(name, [scan], own)
    given = method.settings_with(job.settings)
    chosen = [_weights(given.get(option)) for option in ("denoiser", "finish", "weights")]
    shipped = [_shipped_digest(network) for network in method.networks_for(scan)]
    return digest(shared, code_digest([method.function]), method.variant, chosen, shipped)


def _weights(network: Any) -> str | None:
    if network in SHIPPED:
        return _shipped_digest(network)
    # A download has a fixed checksum, and the method itself reports a file that is missing.
    if network is None or network in (*CLASSICAL, DOWNLOADED) or not Path(network).exists():
        return None
    return file_digest(Path(network))


@cache
def _shipped_digest(name: str) -> str:
    """Read once, as the network itself is."""
    return file_digest(shipped_file(name))
