"""Warnings about a file, which point at the user's call from any depth of the readers."""

import inspect
import warnings


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("recon_kit."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
