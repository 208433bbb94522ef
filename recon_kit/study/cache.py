"""The cache of results: what names a result, and how it is stored.

The name covers the scan, the settings, the files that they name, and all of this package's code
and weights. Nothing can tell whether a user's code has changed, so it has no name unless the user
gives it a ``cache_key``.
"""

import hashlib
import os
import sys
import time
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pooch
import scipy
import torch

from recon_kit.arrays import as_array
from recon_kit.atomic import atomic_path
from recon_kit.devices import choose_device, network_precision
from recon_kit.io.stored import load_result, write_stored
from recon_kit.loading import IMPORTED_AT
from recon_kit.methods.result import Result
from recon_kit.physics.scan import Scan
from recon_kit.study.benchmark import Case

PACKAGE = Path(__file__).parents[1]
PACKAGE_FILES = sorted(
    file for kind in ("py", "json", "safetensors") for file in PACKAGE.rglob(f"*.{kind}")
)
CACHE_KEY = "cache_key"  # This setting is the user's name for one version of their own code.


class Environment(NamedTuple):
    """What decides a result's digits, besides its case and settings."""

    package: str | None  # None if recon-kit was edited after this process had imported it
    device: str
    precision: str
    versions: tuple[str, ...]


class _UsersCode(Exception):
    """A value that may change without a sign."""


def environment_here(device_name: str | None) -> Environment:
    device = choose_device(device_name)
    versions = tuple(str(library.__version__) for library in (torch, np, scipy))
    package = None if any(map(_was_edited, PACKAGE_FILES)) else _package_digest()
    return Environment(package, device.type, str(network_precision(device)), versions)


def content_of(case: Case, settings: Mapping[str, Any]) -> str | None:
    """A hash of a case and its settings; None if they hold a user's code that has no key."""
    with suppress(_UsersCode):
        # A key stands for the method alone, so it does not cover a user's scan.
        data = _described((case.truth, case.scan), is_keyed=False)
        return digest(data, _described(settings, settings.get(CACHE_KEY) is not None))
    return None


def digest(*values: object) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()


def cache_folder() -> Path:
    return Path(os.environ.get("RECON_KIT_CACHE") or pooch.os_cache("recon-kit-cases"))


def cached(content: str, environment: Environment) -> Any:
    """The stored result; None if it is missing or cannot be read completely."""
    with suppress(OSError, ValueError):
        return load_result(_entry(content, environment))
    return None


def store(result: Result, content: str, environment: Environment) -> None:
    path = _entry(content, environment)
    try:
        with atomic_path(path) as scratch, scratch.open("wb") as stream:
            write_stored(stream, [result], is_list=False)
    except OSError as error:
        warnings.warn(
            f"Results cannot be cached in {path.parent} ({error.strerror}). Set RECON_KIT_CACHE to"
            " a writable folder with free space.",
            stacklevel=3,
        )


def _is_ours(code: Any) -> bool:
    """Whether this function or class is in recon-kit. A user's wrapper may have copied its name."""
    module, name = getattr(code, "__module__", None) or "", getattr(code, "__qualname__", "")
    return module.startswith("recon_kit.") and getattr(sys.modules[module], name, None) is code


def _entry(content: str, environment: Environment) -> Path:
    return cache_folder() / f"{digest(content, environment)}.npz"


def _described(value: Any, is_keyed: bool) -> Any:
    """``value`` as nested lists of text and numbers. The order of a dict's items counts."""
    describe = partial(_described, is_keyed=is_keyed)
    if isinstance(value, torch.Tensor):
        value = as_array(value, "setting", ()) if value.ndim else value.item()
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, str | os.PathLike):
        return os.fspath(value), _contents(Path(value))
    if value is None or isinstance(value, int | float | complex | np.generic | torch.device):
        return value
    if isinstance(value, Mapping):
        return {repr(name): describe(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [describe(each) for each in value]
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords])
    if isinstance(value, Scan) and _is_ours(type(value)):
        with suppress(TypeError, ValueError):  # A scan that holds functions has no arguments.
            return describe([type(value), value.arguments()])
    if _is_ours(value) or (is_keyed and callable(value)):
        code = value if hasattr(value, "__qualname__") else type(value)
        return code.__module__, code.__qualname__
    raise _UsersCode


def _contents(path: Path) -> list[tuple[str, str]]:
    """A hash of the file at ``path``, or of the weights in that folder. Other text has none."""
    with suppress(OSError, ValueError):
        files = [*path.glob("*.safetensors"), *path.glob("*.mat")] if path.is_dir() else [path]
        return [(file.name, _file_digest(file)) for file in sorted(files) if file.is_file()]
    return []


def _file_digest(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


@cache
def _package_digest() -> str:
    """The version number would not do, since developers edit the package without changing it."""
    return digest(*map(_file_digest, PACKAGE_FILES))


def _was_edited(file: Path) -> bool:
    """If so, this process may be running the old code, the new code, or some of each."""
    try:
        return IMPORTED_AT < file.stat().st_mtime <= time.time()
    except FileNotFoundError:
        return True
