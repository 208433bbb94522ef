"""Find each student's files in a folder or zip file, as learning platforms export them."""

import os
import re
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

LARGEST_ZIP, DEEPEST_ZIP = 4e9, 3  # bytes once unpacked; zip files within zip files
PLATFORMS = (
    r"_([^_]+)_attempt_\d{4}-",  # Blackboard: Lab 4_jsmith_attempt_2026-01-31-12-00-00_…
    r"^([^_]+)(?:_LATE)?(_\d+)_\d+_",  # Canvas: smithjo_1234_56789_…, where 56789 is the file's
)


class Submitted(NamedTuple):
    name: str  # the path within what was handed in
    path: Path
    is_loose: bool  # it lies beside other students' files
    fault: str = ""  # why a zip file was not unpacked


def submissions(source: Path, scratch: Path, labs: Sequence[str]) -> dict[str, list[Submitted]]:
    """Each student's files. Zip files are unpacked into ``scratch``. ``labs`` are files' stems."""
    if source.is_file() and zipfile.is_zipfile(source):
        source = _unpacked(source, scratch)
    if not source.is_dir():
        raise ValueError(f"{source} is neither a folder nor a zip file.")
    students: dict[str, list[Submitted]] = {}
    for entry in _entries(source):
        name = _readable(entry.name)
        files = list(_files(entry, name, scratch, DEEPEST_ZIP, is_loose=True))
        if entry.is_dir():
            students.setdefault(name, []).extend(files)
        else:
            is_work = entry.suffix.lower() in (".ipynb", ".zip")
            students.setdefault(_student_of(name, labs) if is_work else "", []).extend(files)
    return students


def _student_of(name: str, labs: Sequence[str]) -> str:
    """The student that a loose file's name gives: what is left of it without the lab's name."""
    for pattern in PLATFORMS:
        if found := re.search(pattern, name):
            return "".join(found.groups())
    stem, lab = Path(name).stem, "|".join(map(re.escape, labs))
    return re.sub(rf"({lab})( copy| ?\(\d+\)|-\d$)*", "", stem).strip(" _-") or stem


def _files(
    path: Path, name: str, scratch: Path, depth: int, is_loose: bool = False
) -> Iterator[Submitted]:
    if path.suffix.lower() == ".zip" and path.is_file() and depth:
        try:
            path, depth = _unpacked(path, scratch), depth - 1
        except ValueError as error:
            yield Submitted(name, path, is_loose, str(error))
            return
    if not path.is_dir() or (path.is_symlink() and not is_loose):
        yield Submitted(name, path, is_loose)
        return
    for entry in _entries(path):
        yield from _files(entry, f"{name}/{_readable(entry.name)}", scratch, depth)


def _unpacked(file: Path, scratch: Path) -> Path:
    folder = Path(tempfile.mkdtemp(dir=scratch))
    try:
        with zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > LARGEST_ZIP:
                raise ValueError(f"it holds more than {LARGEST_ZIP / 1e9:g} GB")
            archive.extractall(folder)  # this keeps every member inside the folder
    except Exception as error:  # each kind of damage or encryption has an error of its own
        raise ValueError(f"{_readable(file.name)} could not be unpacked: {error}") from None
    # Zipping a folder puts that folder, with the zip file's name, at the top.
    return folder / file.stem if _entries(folder) == [folder / file.stem] else folder


def _entries(folder: Path) -> list[Path]:
    """Without hidden files, and without the folders that macOS and Python add."""
    added = (".", "__MACOSX", "__pycache__")
    return sorted(path for path in folder.iterdir() if not path.name.startswith(added))


def _readable(name: str) -> str:
    """A name that is not UTF-8 is read as Latin-1, in which different names stay different."""
    try:
        return os.fsencode(name).decode()
    except UnicodeDecodeError:
        return os.fsencode(name).decode("latin-1")
