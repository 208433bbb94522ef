"""Load code by a fixed name on first use, so that the core imports no paper."""

import time
from importlib import import_module
from pathlib import Path
from typing import Any

IMPORTED_AT = time.time()  # A file that changed later may differ from the code that is running.


def load(name: str) -> Any:
    """The object ``"module:attribute"``. Names come from tables in our code, never from a file."""
    module, attribute = name.split(":")
    return getattr(import_module(module), attribute)


def shipped(name: str) -> Path:
    """Find a folder that is inside the installed package, or next to the package in a clone."""
    package = Path(__file__).parent
    return next(path for path in (package / name, package.parent / name) if path.is_dir())
