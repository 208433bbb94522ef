"""Atomic writing: a file is either written completely or left unchanged."""

import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def atomic_path(target: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces ``target`` once the block has succeeded."""
    scratch = target.with_name(f".{target.stem[:40]}.{uuid.uuid4().hex}.part{target.suffix}")
    with _naming(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)


def check_writable(target: Path, size: int = 1) -> None:
    """Check before a long computation that ``size`` bytes can be written to ``target``."""
    with _naming(target):
        folder = next(each for each in target.absolute().parents if each.exists())
        with tempfile.TemporaryFile(dir=folder) as trial:
            trial.truncate(size)
        if (free := shutil.disk_usage(folder).free) < size:
            raise OSError(f"the disk is full. It has {free:,} bytes free, and {size:,} are needed")


@contextmanager
def _naming(target: Path) -> Iterator[None]:
    """Add the file's name to an OSError, because the error for a full disk has none."""
    try:
        yield
    except OSError as error:
        named = type(error)(f"Cannot write {target}: {error.strerror or error}.")
        named.errno = error.errno
        raise named from None


def write_atomically(target: Path, content: bytes | str) -> None:
    with atomic_path(target) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)
