"""Hashes of everything that a result depends on: data, settings, weights and code."""

import ast
import hashlib
import inspect
import os
from collections.abc import Iterable, Mapping
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
from torch import Tensor

PACKAGE = Path(__file__).parents[1]
# Read now, so that a file edited later is not taken for the code that this process runs.
SOURCES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file.read_text("utf-8")
    for file in PACKAGE.rglob("*.py")
}
NOT_FOLLOWED = ("recon_kit.methods.registry", "recon_kit.viz")  # these change no number


def digest(*values: Any) -> str:
    """A hash of nested containers, arrays and plain values."""
    return hashlib.sha256(repr(_plain(values)).encode()).hexdigest()


def code_digest(modules: Iterable[str]) -> str:
    """A hash of these modules and all of ours that they import, without comments or docstrings.

    A module may be given as ``"module:attribute"``, as the registry names it.
    """
    found: dict[str, str] = {}
    waiting = [name.partition(":")[0] for name in modules]
    while waiting:
        name = waiting.pop()
        if name in SOURCES and name not in found and not name.startswith(NOT_FOLLOWED):
            found[name], imports = _read(SOURCES[name])
            waiting += imports
    return digest(found)


def class_digest(kind: type) -> str:
    """A hash of a class's code. For a user's own, which is in none of our modules, its methods'."""
    foreign = [each for each in kind.__mro__ if each.__module__ not in SOURCES]
    methods = [m for each in foreign for m in vars(each).values() if inspect.isfunction(m)]
    modules = [each.__module__ for each in kind.__mro__]
    defaults = [repr((method.__defaults__, method.__kwdefaults__)) for method in methods]
    return digest(code_digest(modules), [_compiled(m.__code__) for m in methods], defaults)


def _compiled(code: CodeType) -> list[Any]:
    """Not the source, which Python does not keep for a class that was typed at its prompt."""
    constants = [_compiled(c) if isinstance(c, CodeType) else repr(c) for c in code.co_consts]
    return [code.co_name, code.co_code.hex(), code.co_names, constants]


def file_digest(path: Path) -> str:
    """A hash of a file's contents, or of those of the weights in a folder."""
    files = sorted(path.glob("*.safetensors")) if path.is_dir() else [path]
    return digest([hashlib.sha256(file.read_bytes()).hexdigest() for file in files])


@cache
def _read(source: str) -> tuple[str, list[str]]:
    """The code in a standard form, and every name that may be a module that it imports."""
    tree, imports = ast.parse(source), []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imports += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            imports += [f"{node.module}", *(f"{node.module}.{alias.name}" for alias in node.names)]
        elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            node.body = node.body[1:] if ast.get_docstring(node) else node.body
    return ast.unparse(tree), imports


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        array = value.cpu().numpy() if isinstance(value, Tensor) else value
        return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()
    if isinstance(value, Mapping):
        return sorted((key, _plain(each)) for key, each in value.items())
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float | os.PathLike):
        return value
    if is_dataclass(value):
        return _plain(vars(value))
    raise TypeError(
        f"A {type(value).__name__} cannot be part of a cached case, since a change to it would go"
        " unnoticed. Give a name or a path, or call reconstruct yourself."
    )
