"""Find whose each handed-in file is: by the roster, the id in a notebook, or else its name."""

import csv
import os
import re
import tempfile
import unicodedata
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import nbformat

from recon_kit.course.labs import Lab, former_exercises, student_id

MAX_ZIP_BYTES, MAX_ZIP_DEPTH = 4e9, 3  # once unpacked; zip files within zip files
ADDED_BY_SYSTEMS = (".", "__MACOSX", "__pycache__")
ID_HEADINGS = ("student id", "id", "student")
# These platforms give each of one student's files another name, also those that can hold no id.
MOODLE = r"^(.+)_assignsubmission_"
CANVAS = r"^((?:.+?_)??\d+|anon_[^_]+)_([1-9]\d\d+_|text\.html|link\.html)"


class Submitted(NamedTuple):
    """A file, or a folder or zip file with its ``entries``."""

    name: str  # the path within what was handed in
    path: Path
    entries: list["Submitted"] | None = None
    lab: Lab | None = None
    cells: Sequence[Any] = ()
    id: str = ""
    former_exercises: Mapping[str, str] = {}
    fault: str = ""  # why it cannot be marked
    is_loose: bool = False  # it lies beside other students' files

    @property
    def own_name(self) -> str:
        return self.name.rpartition("/")[2]

    @property
    def stem(self) -> str:
        return self.own_name if self.path.is_dir() else Path(self.own_name).stem

    def files(self) -> list["Submitted"]:
        return [self] if self.entries is None else _files(self.entries)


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
    name_pattern: str = MOODLE,
) -> dict[str, Student]:
    """Every student, in order of name. Zip files are unpacked into ``scratch``."""
    if not (source.is_dir() or zipfile.is_zipfile(source)):
        raise ValueError(f"{source} is neither a folder nor a zip file.")
    folder = source if source.is_dir() else _unpacked(source, scratch)
    entries = _read_folder(folder, "", scratch, labs, {path.resolve() for path in ignored})
    if not _notebooks(entries):
        raise ValueError(f"{source} holds no notebook such as <student>/04_pam_mri.ipynb.")

    def stated_name(entry: Submitted) -> str:
        """The name that the instructor's pattern or roster vouches for, if any."""
        found = re.search(name_pattern, entry.own_name)
        return found[1] if found else entry.stem if id_key(entry.stem) in roster else ""

    students = _students(_by_name(list(_hand_ins(entries, stated_name)), stated_name), roster)
    for name, student in students.items():
        if roster and id_key(name) not in roster:
            student.notes.append("Not on the roster.")
    return dict(sorted(({name: Student() for name in roster.values()} | students).items()))


def _hand_ins(
    entries: list[Submitted], stated_name: Callable[[Submitted], str]
) -> Iterator[Submitted]:
    """The folders and loose files that are each one student's."""
    with_labs = [entry for entry in entries if _notebooks([entry])]
    for entry in entries:
        if entry.entries is None:
            yield entry._replace(is_loose=True)
        elif stated_name(entry) or _is_one_students(entry.entries, with_labs == [entry]):
            yield entry
        else:
            if len(with_labs) > 1:
                warnings.warn(
                    f"{entry.name!r} may hold the work of several students, so its parts are marked"
                    " apart. If it is one student's, put its name on a --roster.",
                    stacklevel=1,
                )
            yield from _hand_ins(entry.entries, stated_name)


def _is_one_students(folder: list[Submitted], is_only_folder: bool) -> bool:
    # A lab under the name that it was handed out with leaves it to the folder to name the student.
    has_own_name = any(entry.lab and entry.stem == entry.lab.stem for entry in folder)
    if is_only_folder:  # it may be one more folder around the class
        is_one_file = len(folder) == 1 and folder[0].entries is None
        return (has_own_name or is_one_file) and not _may_be_several_people(folder)
    if has_own_name and len(_ids(folder)) < 2:  # other copies beside that one are attempts
        folder = [entry for entry in folder if entry.entries]
    return not _may_be_several_people(folder)


def _may_be_several_people(entries: Sequence[Submitted]) -> bool:
    """Whether there are several ids, or copies of one lab that do not share an id."""
    copies = {(file.lab, id_key(file.id) or file.name) for file in _notebooks(entries)}
    return len(_ids(entries)) > 1 or len(copies) > len({lab for lab, _ in copies})


def _by_name(
    hand_ins: list[Submitted], stated_name: Callable[[Submitted], str]
) -> dict[str, list[Submitted]]:
    """Hand-ins of equal names belong together. If that is in doubt, each keeps its whole path."""
    groups: dict[str, list[Submitted]] = defaultdict(list)
    canvas = {e.name: re.search(CANVAS, re.sub(r"(^|_)LATE_", r"\1", e.own_name)) for e in hand_ins}
    for entry in hand_ins:
        found = None if entry.path.is_dir() else canvas[entry.name]
        groups[stated_name(entry) or (found[1] if found else entry.stem)].append(entry)
    named: dict[str, list[Submitted]] = defaultdict(list)
    for name, group in groups.items():
        # Canvas numbers each file, so names that share a number only resemble its names.
        numbers = [found[2] for entry in group if (found := canvas[entry.name])]
        is_in_doubt = _may_be_several_people(group) or len(numbers) > len(set(numbers))
        are_apart = is_in_doubt and len(group) > 1 and not all(map(stated_name, group))
        for entry in group:
            named[entry.name if are_apart else name].append(entry)
    return named


def _students(
    hand_ins: Mapping[str, list[Submitted]], roster: Mapping[str, str]
) -> dict[str, Student]:
    """Each hand-in goes to its student on the roster, or to its id, or keeps its name."""
    # A student who copies a notebook may leave its id in it, and must not vanish behind that id.
    holders: dict[tuple[str, Lab | None], set[str]] = defaultdict(set)
    for name, entries in hand_ins.items():
        if not (entries[0].is_loose and name == entries[0].stem):  # a file's name may be nobody's
            for file in (file for file in _notebooks(entries) if file.id):
                holders[id_key(file.id), file.lab].add(name)
    contested = {name for names in holders.values() if len(names) > 1 for name in names}
    students: dict[str, Student] = defaultdict(Student)
    spelling = dict(roster)
    for name, entries in hand_ins.items():
        ids = [spelling.setdefault(key, written) for key, written in _ids(entries).items()]
        owner = roster.get(id_key(name), name if name in contested or len(ids) != 1 else ids[0])
        students[owner].files += _files(entries)
        if name in contested:
            students[owner].notes.append(f"Another hand-in also has the id {ids[0]!r}.")
        elif set(ids) - {owner}:
            students[owner].notes.append(f"The ids in {name!r} are {', '.join(map(repr, ids))}.")
        elif id_key(name) not in roster and _may_be_several_people(entries):
            students[owner].notes.append("Several copies of a lab were taken as attempts.")
    return dict(students)


def _files(entries: Sequence[Submitted]) -> list[Submitted]:
    return [file for entry in entries for file in entry.files()]


def _notebooks(entries: Sequence[Submitted]) -> list[Submitted]:
    return [file for file in _files(entries) if file.lab]


def _ids(entries: Sequence[Submitted]) -> dict[str, str]:
    return {id_key(file.id): file.id for file in _files(entries) if file.id}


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
        cells = nbformat.reads(file.path.read_text("utf-8-sig"), 4).cells
        for cell in cells:  # outputs and attachments can be large
            cell.update(source=str(cell.source), outputs=[], attachments={})
        file = file._replace(cells=cells, id=student_id(cells))
        file = file._replace(former_exercises=former_exercises(cells))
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


def read_roster(file: Path, column: str = "") -> dict[str, str]:
    """The student whom the :func:`id_key` of each id and each alias stands for."""
    text = file.read_text("utf-8-sig", errors="replace")
    if "\0" in text:
        raise ValueError(f"{file} is not text in UTF-8. Save it as CSV UTF-8.")
    headings, id_column, rows = _roster_table(file, text.split("\n"), column)
    roster: dict[str, str] = {}
    row_of: dict[str, list[str]] = {}
    for line, row in rows.items():
        if any(row[len(headings) :]):
            raise ValueError(f"Line {line} of {file} has more cells than there are headings.")
        if not any(row[id_column : id_column + 1]):
            warnings.warn(f"Line {line} of {file} has no id, and is skipped.", stacklevel=1)
            continue
        aliases = [cell for cell, top in zip(row, headings, strict=False) if top == "alias"]
        for name in filter(None, (row[id_column], *aliases)):
            if "\ufffd" in name:
                raise ValueError(f"Line {line} of {file} is not in UTF-8. Save it as CSV UTF-8.")
            if row_of.setdefault(id_key(name), row) != row:
                raise ValueError(f"Line {line} of {file} repeats {name!r} for another student.")
            roster[id_key(name)] = row[id_column]
    if not roster:
        raise ValueError(f"{file} lists no student.")
    return roster


def _roster_table(
    file: Path, lines: list[str], column: str
) -> tuple[list[str], int, dict[int, list[str]]]:
    """The headings, the place of the ids among them, and the rows below by their line."""
    wanted = [_heading(column)] if column else ID_HEADINGS
    for delimiter in ",;\t":
        rows = _rows(lines, delimiter)
        for line, row in rows.items():
            headings = [_heading(cell) for cell in row]
            if found := [headings.index(name) for name in wanted if name in headings]:
                return headings, found[0], {n: row for n, row in rows.items() if n > line}
    # Without a heading, a line of several words may be a title or may have several columns.
    bare = {number: line.strip(' ,;\t"') for number, line in enumerate(lines, start=1)}
    if column or any(re.search(r"[\s,;=]", line) for line in bare.values()):
        raise ValueError(
            f"{file} has no column headed {column or 'id'!r}. Write that above the students' ids,"
            " or name their column with --roster-column."
        )
    return ["id"], 0, {number: [line] for number, line in bare.items() if line}


def _rows(lines: list[str], delimiter: str) -> dict[int, list[str]]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return {line: row for line, row in rows if any(row)}


def _heading(cell: str) -> str:
    return id_key(cell).replace("_", " ")


def id_key(name: str) -> str:
    """Ids are equal whatever their case and spacing, and however their accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())
