"""Hashes of this package's code and weights, so that a change to either renews the cache."""

import ast
import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

from recon_kit.study.fingerprint import digest

PACKAGE = Path(__file__).parents[1]
# Read now, so that a file edited later is not taken for the code that this process runs.
SOURCES = {
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file.read_text("utf-8")
    for file in PACKAGE.rglob("*.py")
}
NOT_FOLLOWED = ("recon_kit.methods.registry", "recon_kit.viz")  # these change no number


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


@cache
def whole_package_digest() -> str:
    """A user's function may call any of our code, and load any of our networks."""
    weights = sorted(PACKAGE.rglob("*.safetensors"))
    return digest(code_digest(SOURCES), [file_digest(file) for file in weights])


def file_digest(path: Path) -> str:
    """A hash of a file's contents, or of those of the weights in a folder."""
    files = [path]
    if path.is_dir():
        files = sorted(each for each in path.iterdir() if each.suffix in (".safetensors", ".mat"))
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
