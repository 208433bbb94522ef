"""Find whose each handed-in file is: by the roster, the id in a notebook, or else its name."""

import os
import re
import tempfile
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import nbformat

from recon_kit.course.labs import Lab, student_id
from recon_kit.course.roster import id_key

MAX_ZIP_BYTES, MAX_ZIP_DEPTH = 4e9, 3  # once unpacked; zip files within zip files
ADDED_BY_SYSTEMS = (".", "__MACOSX", "__pycache__")
# A platform writes who handed a file in before the file's own name.
MOODLE = re.compile(r"(?P<student>.+)_assignsubmission_")
BLACKBOARD = re.compile(r"[^_]*_(?P<student>.+?)_attempt_\d{4}(-\d\d){5}")
CANVAS = re.compile(r"(?P<student>(.+?_)??\d+|anon_[^_]+)_(?P<file>[1-9]\d\d+_|(text|link)\.html)")


class Submitted(NamedTuple):
    """A file, or a folder or zip file with its ``entries``."""

    name: str  # the path within what was handed in
    path: Path
    entries: list["Submitted"] | None = None
    lab: Lab | None = None
    cells: Sequence[Any] = ()
    id: str = ""
    fault: str = ""  # why it cannot be marked
    is_loose: bool = False  # it lies beside other students' files

    @property
    def own_name(self) -> str:
        return self.name.rpartition("/")[2]

    def files(self) -> list["Submitted"]:
        return [self] if self.entries is None else _files(self.entries)

    def labs(self) -> set[Lab]:
        return {file.lab for file in self.files() if file.lab}


@dataclass
class Student:
    files: list[Submitted] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what the instructor should look at


def class_list(
    source: Path,
    scratch: Path,
    labs: Sequence[Lab],
    roster: Mapping[str, str],
    ignored: Collection[Path],
) -> dict[str, Student]:
    """Every student, in order of name. Zip files are unpacked into ``scratch``."""
    if not (source.is_dir() or zipfile.is_zipfile(source)):
        raise ValueError(f"{source} is neither a folder nor a zip file.")
    folder = source if source.is_dir() else _unpacked(source, scratch)
    entries = _read_folder(folder, "", scratch, labs, {path.resolve() for path in ignored})
    if not any(entry.labs() for entry in entries):
        raise ValueError(f"{source} holds no notebook such as <student>/04_pam_mri.ipynb.")
    students = _students(_named(list(_hand_ins(entries, roster))), roster)
    for name, student in students.items():
        if roster and id_key(name) not in roster:
            student.notes.append("Not on the roster.")
    return dict(sorted(({name: Student() for name in roster.values()} | students).items()))


def _students(
    hand_ins: Mapping[str, list[Submitted]], roster: Mapping[str, str]
) -> dict[str, Student]:
    """Each hand-in goes to its student on the roster, or to its ids, or keeps its name."""
    students: dict[str, Student] = defaultdict(Student)
    spelling, contested = dict(roster), _contested(hand_ins)
    for name, entries in hand_ins.items():
        files = _files(entries)
        id_of = {f.name: spelling.setdefault(id_key(f.id), f.id) for f in files if f.id}
        ids = sorted(set(id_of.values()))
        owner = ids[0] if len(ids) == 1 and name not in contested else name
        owner = roster.get(id_key(name), owner)
        is_one_person = id_key(name) in roster or name in contested or _is_vouched_for(entries[0])
        owners = [owner if is_one_person else id_of.get(file.name, owner) for file in files]
        for file, each in zip(files, owners, strict=True):
            students[each].files.append(file)
        for each in set(owners) or {owner}:
            notes = students[each].notes
            if name in contested:
                notes.append(f"Another hand-in also has the id {ids[0]!r}.")
            elif ids and ids != [each]:
                notes.append(f"The ids in {name!r} are {', '.join(map(repr, ids))}.")
            elif id_key(name) not in roster and any(_copies(entry) > 1 for entry in entries):
                notes.append("Copies under several names were taken as one student's attempts.")
    return dict(students)


def _contested(hand_ins: Mapping[str, list[Submitted]]) -> set[str]:
    """The folders and platforms' names that hold the same lab under the same id as another.

    A student who copies a notebook may leave its id in it, and must not vanish behind that id.
    """
    claims: dict[tuple[str, Lab], set[str]] = defaultdict(set)
    for name, entries in hand_ins.items():
        claimed = {(id_key(file.id), file.lab) for file in _files(entries) if file.id and file.lab}
        is_named = any(entry.entries or _platform_student(entry) for entry in entries)
        if is_named and len({student for student, _ in claimed}) == 1:
            for claim in claimed:
                claims[claim].add(name)
    return {name for names in claims.values() if len(names) > 1 for name in names}


def _files(entries: Sequence[Submitted]) -> list[Submitted]:
    return [file for entry in entries for file in entry.files()]


def _hand_ins(entries: list[Submitted], roster: Mapping[str, str]) -> Iterator[Submitted]:
    """The folders and loose files that are each one student's."""
    folders = [entry for entry in entries if entry.entries and entry.labs()]
    # Beside a folder that is plainly one student's, subfolders may be one student's attempts.
    max_copies = len(folders) if any(map(_is_plainly_one_students, folders)) else 1
    for entry in entries:
        if entry.entries is None:
            yield entry._replace(is_loose=True)
        elif id_key(_short_name(entry)) in roster or _is_vouched_for(entry):
            yield entry
        elif folders == [entry] and _wraps_a_class(entry):
            yield from _hand_ins(entry.entries, roster)
        elif _copies(entry) > max_copies:
            warnings.warn(
                f"{entry.name!r} holds one lab under several names, so each is marked apart. If"
                " it is one student's, put its name on a --roster.",
                stacklevel=1,
            )
            yield from _hand_ins(entry.entries, roster)
        else:
            yield entry


def _copies(folder: Submitted) -> int:
    """The most names under which a folder holds one lab: ids, folders or what precedes the lab."""
    names: dict[Lab, set[str]] = defaultdict(set)
    for entry in folder.entries or ():
        for file in entry.files():
            if file.lab and (name := id_key(file.id) or _name_without_lab(entry)):
                names[file.lab].add(name)
    return max([*map(len, names.values()), *map(_copies, folder.entries or ())], default=0)


def _is_plainly_one_students(folder: Submitted) -> bool:
    has_lab = any(entry.lab and not _name_without_lab(entry) for entry in folder.entries or ())
    return has_lab and _copies(folder) <= 1


def _wraps_a_class(folder: Submitted) -> bool:
    """Whether the only folder with labs holds a class, and not the work of a class of one."""
    entries = folder.entries or []
    work = [e for e in entries if e.lab or e.entries or e.path.suffix.lower() in (".pdf", ".html")]
    if _is_plainly_one_students(folder):
        return False
    if len(work) == 1:
        return _wraps_a_class(work[0])
    return _copies(folder) > 1 or len({*map(_name_without_lab, work)}) > 1


def _named(entries: list[Submitted]) -> dict[str, list[Submitted]]:
    """Entries with equal short names are one hand-in, unless they may be different people's."""
    groups: dict[str, list[Submitted]] = {}
    for entry in entries:
        groups.setdefault(_short_name(entry), []).append(entry)
    named: dict[str, list[Submitted]] = {}
    for name, group in groups.items():
        are_apart = _may_be_several_people(group)
        for entry in group:
            named.setdefault(entry.name if are_apart else name, []).append(entry)
    return named


def _may_be_several_people(group: list[Submitted]) -> bool:
    if all(map(_is_vouched_for, group)):
        return False
    # Canvas numbers each file, so names that share a number only resemble its names.
    numbers = [found["file"] for entry in group if (found := _canvas(entry))]
    copies = {(f.lab, id_key(f.id) or e.name) for e in group for f in e.files() if f.lab}
    repeats_a_lab = len(copies) > len({lab for lab, _ in copies})
    return len(group) > 1 and (repeats_a_lab or len(numbers) > len(set(numbers)))


def _short_name(entry: Submitted) -> str:
    return _name_without_lab(entry) or Path(entry.own_name).stem


def _name_without_lab(entry: Submitted) -> str:
    name = entry.own_name
    if student := _platform_student(entry):
        return student
    if entry.path.is_dir():
        return name
    lab = re.escape(entry.lab.stem) if entry.lab else "$"
    return re.sub(rf"{lab}( copy| ?\(\d+\)|-\d$)*", "", Path(name).stem).strip(" _-")


def _is_vouched_for(entry: Submitted) -> bool:
    """Unlike Canvas's numbers, the words of these platforms are in no name by chance."""
    return bool(MOODLE.match(entry.own_name) or BLACKBOARD.match(entry.own_name))


def _platform_student(entry: Submitted) -> str:
    found = MOODLE.match(entry.own_name) or BLACKBOARD.match(entry.own_name) or _canvas(entry)
    return found["student"] if found else ""


def _canvas(entry: Submitted) -> re.Match[str] | None:
    on_time = re.sub(r"(^|_)LATE_", r"\1", entry.own_name)
    return None if entry.path.is_dir() else CANVAS.match(on_time)


def _read_folder(
    folder: Path,
    prefix: str,
    scratch: Path,
    labs: Sequence[Lab],
    ignored: Collection[Path],
    zip_depth: int = MAX_ZIP_DEPTH,
) -> list[Submitted]:
    entries = []
    for path in sorted(folder.iterdir()):
        if path.name.startswith(ADDED_BY_SYSTEMS) or path.resolve() in ignored:
            continue
        entry = Submitted(prefix + _readable(path.name), path)
        is_zip = path.suffix.lower() == ".zip" and path.is_file() and zip_depth > 0
        try:
            # A link within a student's folder may lead anywhere, or in a circle.
            if is_zip or (path.is_dir() and not (prefix and path.is_symlink())):
                inner = _unpacked(path, scratch) if is_zip else path
                found = _read_folder(
                    inner, f"{entry.name}/", scratch, labs, ignored, zip_depth - is_zip
                )
                entries.append(entry._replace(entries=found))
            else:
                entries.append(_read_file(entry, labs))
        except (ValueError, OSError) as error:
            entries.append(entry._replace(fault=str(error)))
    return entries


def _read_file(file: Submitted, labs: Sequence[Lab]) -> Submitted:
    if file.path.suffix.lower() != ".ipynb":
        return file._replace(fault="it is not a notebook")
    try:
        found = nbformat.reads(file.path.read_text("utf-8-sig"), 4).cells
        # The outputs can be large, and are dropped.
        cells = [nbformat.NotebookNode(cell_type=c.cell_type, source=str(c.source)) for c in found]
        file = file._replace(cells=cells, id=student_id(cells))
    except Exception as error:  # a damaged notebook is still known by its name
        file = file._replace(fault=f"it is not a readable notebook: {error}")
    likeness = {lab: lab.likeness(file.own_name, file.cells) for lab in labs}
    if not any(max(likeness.values())):
        return file._replace(fault=file.fault or "neither its name nor its checks are a lab's")
    return file._replace(lab=max(likeness, key=lambda lab: likeness[lab]))


def _unpacked(file: Path, scratch: Path) -> Path:
    folder = Path(tempfile.mkdtemp(dir=scratch))
    try:
        with zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_ZIP_BYTES:
                raise ValueError(f"it holds more than {MAX_ZIP_BYTES / 1e9:g} GB")
            archive.extractall(folder)  # this keeps every member inside the folder
    except Exception as error:  # each kind of damage or encryption has an error of its own
        raise ValueError(f"{_readable(file.name)} could not be unpacked: {error}") from None
    # Zipping a folder puts that folder, with the zip file's name, at the top.
    top = [path for path in folder.iterdir() if not path.name.startswith(ADDED_BY_SYSTEMS)]
    return top[0] if top == [folder / file.stem] and top[0].is_dir() else folder


def _readable(name: str) -> str:
    """A name that is not UTF-8 is read as Latin-1, in which different names stay different."""
    try:
        return os.fsencode(name).decode()
    except UnicodeDecodeError:
        return os.fsencode(name).decode("latin-1")
