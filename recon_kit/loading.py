"""Load code by a fixed name on first use, so that the core imports no paper."""

from importlib import import_module
from typing import Any


def load(name: str) -> Any:
    """The object ``"module:attribute"``. Names come from tables in our code, never from a file."""
    module, attribute = name.split(":")
    return getattr(import_module(module), attribute)
