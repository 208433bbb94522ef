"""Hashes of the data, the settings and the user's own code that a result depends on."""

import dis
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

METHOD_WRAPPERS = {
    property: "fget",
    cached_property: "func",
    staticmethod: "__func__",
    classmethod: "__func__",
}


class Unknowable(TypeError):
    """A value that cannot be inspected, so that a change to it would go unnoticed."""


def digest(*values: Any) -> str:
    """A hash of nested containers, arrays, objects and code.

    A user's function counts with all that it refers to: its defaults, its closure, and the global
    variables, functions and modules that it names. Library code counts by its name and version.
    What cannot be inspected, such as an open file, raises :class:`Unknowable`.
    """
    return hashlib.sha256(repr(_Describer().plain(values)).encode()).hexdigest()


class _Describer:
    """Turns any value into nested lists of numbers and text."""

    def __init__(self) -> None:
        self.seen: dict[int, tuple[int, Any]] = {}  # holds each object, so that its id stays unique
        self.depth_in_objects = 0

    def plain(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            dense = value.detach().to_dense().cpu().resolve_conj()
            value = (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy()
        if isinstance(value, np.ndarray) and value.dtype != object:
            return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, str | os.PathLike):
            text = os.fspath(value)
            return (text, _files_named(text)) if self.depth_in_objects else text
        if value is None or isinstance(value, int | float | complex | bytes | type(...)):
            return value
        if isinstance(value, Mapping):
            return [(self.plain(key), self.plain(value[key])) for key in sorted(value, key=repr)]
        if isinstance(value, set | frozenset):
            return [self.plain(each) for each in sorted(value, key=repr)]
        if isinstance(value, list | tuple):
            return [self.plain(each) for each in value]
        if id(value) in self.seen:
            return "seen before", self.seen[id(value)][0]
        self.seen[id(value)] = len(self.seen), value
        self.depth_in_objects += 1
        described = self.plain(_parts(value))
        self.depth_in_objects -= 1
        return described


def _parts(value: Any) -> Any:
    """What an object is made of."""
    if isinstance(value, ModuleType):
        return _library(value.__name__) or _members(value)
    if isinstance(value, CodeType):
        # The source would not do, since Python does not keep what was typed at its prompt.
        return value.co_code, value.co_consts, value.co_names, value.co_varnames
    name = getattr(value, "__qualname__", "<locals>")
    home = _library(getattr(value, "__module__", None) or "")
    if home and isinstance(value, FunctionType | type) and "<" not in name:
        return home, name
    if isinstance(value, FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        named = _library(value.__globals__.get("__name__", "")) or dict(_named_by(value))
        return value.__code__, value.__defaults__, value.__kwdefaults__, closure, named, vars(value)
    if isinstance(value, type):
        return value.__name__, value.__bases__, _members(value)
    if type(value) in METHOD_WRAPPERS:
        return [getattr(value, METHOD_WRAPPERS[type(value)])]
    try:
        reduced = value.__reduce_ex__(4)
    except Exception as error:  # an object may refuse in any way that it likes
        raise Unknowable(f"A change to a {type(value).__name__} cannot be detected.") from error
    if isinstance(reduced, str):  # it is known by its name alone, unless it wraps a function
        return home, reduced, None if home else getattr(value, "__wrapped__", None)
    return [list(each) if isinstance(each, Iterator) else each for each in reduced]


def _members(namespace: type | ModuleType) -> dict[str, Any]:
    """Its functions and values, without those that Python adds for its own use."""
    return {
        name: member
        for name, member in vars(namespace).items()
        if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_", "@"))
    }


def _named_by(function: FunctionType) -> Iterator[tuple[str, Any]]:
    """The global variables that a function reads, and the modules that it imports."""
    blocks, known = [function.__code__], function.__globals__
    while blocks:
        code = blocks.pop()
        blocks += [each for each in code.co_consts if isinstance(each, CodeType)]
        for step in dis.get_instructions(code):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in known:
                yield step.argval, known[step.argval]
            elif step.opname == "IMPORT_NAME":
                for name in (step.argval, f"{known.get('__package__')}.{step.argval}".rstrip(".")):
                    with suppress(ImportError, ValueError):
                        yield f"import {name}", import_module(name)


def _library(module: str) -> str | None:
    """The name and version of an installed module; None for a user's own."""
    package = module.partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = {"site-packages", "dist-packages"} & set(Path(file).parts)
    standard = package in sys.builtin_module_names or file.startswith(sysconfig.get_path("stdlib"))
    if package != "__main__" and (installed or standard or package in ("recon_kit", "data_fetch")):
        return f"{module} {getattr(sys.modules.get(package), '__version__', '')}"
    return None


def _files_named(text: str) -> list[tuple[str, int, int]]:
    """The name, size and time of a file that some code names, or of those in such a folder."""
    with suppress(OSError, ValueError):
        path = Path(text).expanduser()
        if text.strip("./\\ "):
            files = sorted(path.iterdir()) if path.is_dir() else [path]
            return [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return []
