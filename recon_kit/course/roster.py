"""Read the list of a class: a table with a column of ids, or one id on each line."""

import csv
import re
import unicodedata
import warnings
from pathlib import Path

ID_HEADINGS = ("student id", "id", "student")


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
