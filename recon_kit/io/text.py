"""A table of numbers, as programs, spreadsheets and people write one."""

import csv
import json
import re
import unicodedata
from typing import IO

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Choice, Contents, check_claim, warn

MAX_TEXT_BYTES = 2**27
NUMBER = re.compile(r"[+-]?(?:(?:\d[\d.,' ]*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf)", re.I | re.ASCII)
COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?]|#N/A)(?:[#%]|```)")  # but not a spreadsheet's #DIV/0!
GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"

Row = tuple[int, list[str]]  # a line's number, and its cells


def decode(content: bytes) -> str | None:
    """The text, or None for binary data. Digits are the same in every 8-bit code page."""
    text = content.decode(json.detect_encoding(content), "replace").rstrip("\x1a")
    return None if re.search(r"[\x00-\x08\x0e-\x1f]", text) else text


def read_text(source: IO[bytes], choice: Choice) -> Contents:
    """The table; or the numbers that label its columns or rows, as "header" or "index"."""
    content = source.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise ValueError(f"the limit for text is {MAX_TEXT_BYTES >> 20} MB. Save it as .npy.")
    text = unicodedata.normalize("NFKC", decode(content) or "").replace("−", "-")
    lines = re.split(r"\r*\n|\r", re.sub("[\ufeff\u200b]", "", text))
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip(' \t,;|"')]
    table_lines = [(number, line) for number, line in filled if not COMMENT.match(line)]
    delimiter = _delimiter(table_lines[len(table_lines) // 2][1]) if table_lines else None
    rows, names = _body([(number, _cells(line, delimiter)) for number, line in table_lines])
    check_claim((len(rows), len(rows[0][1])), gridded=choice.gridded)
    table, labels = _without_labels(_numbers(rows, delimiter))
    if (found := _label_numbers(names)).size == len(table):
        labels.setdefault("index", found)
    width, has_corner = table.shape[1], bool(names) or "index" in labels
    for title in reversed([line for number, line in filled if number < rows[0][0]]):
        found = _label_numbers(_cells(title.lstrip("#% "), delimiter))
        if found.size in (width, width + 1):
            labels.setdefault("header", found[-width:] if has_corner else found[:width])
    if choice.variable in labels:
        return Contents(labels[choice.variable], "text", variable=choice.variable)
    return Contents(table, "text", kind="sinogram", vectors=labels)


def _label_numbers(labels: list[str]) -> Array:
    """The number in each label that has one, such as 1.5 in "theta=1,5°"."""
    found = (re.search(r"(?:(?<!\w)-)?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?", each) for each in labels)
    return np.array([float(each[0].replace(",", ".")) for each in found if each])


def _delimiter(line: str) -> str | None:
    """The character between the values; None for spaces."""
    bare = re.sub(r'"[^"]*"', "0", line).strip()
    for mark in ";|\t":
        if mark in bare:
            return mark
    has_decimal_commas = " " in bare and not re.search(r", | ,|,\S*,", bare)
    return "," if "," in bare and not has_decimal_commas else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    line, delimiter = (line, delimiter) if delimiter else (line.strip(), " ")
    quoted = csv.reader([line], delimiter=delimiter, skipinitialspace=True)
    cells = [cell.strip() for cell in next(quoted)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _body(rows: list[Row]) -> tuple[list[Row], list[str]]:
    """The rows of numbers, without titles, a header or blank columns; and their names, if any."""

    def is_data(cells: list[str]) -> bool:
        numeric = [bool(NUMBER.fullmatch(cell)) for cell in cells if cell]
        return 2 * sum(numeric) > len(numeric)

    first = next((n for n, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if first is None:
        raise ValueError("it is not a PNG, TIFF or other image, and holds no table of numbers.")
    rows = rows[first:]
    widest = max(len(cells) for _, cells in rows)
    while len(rows[0][1]) < widest and not NUMBER.fullmatch(rows[0][1][0]):
        rows = rows[1:]  # a title that holds a number
    while all(len(cells) > 1 and not cells[0] for _, cells in rows):
        rows = [(number, cells[1:]) for number, cells in rows]
    has_names = not any(NUMBER.fullmatch(cells[0]) for _, cells in rows if cells)
    if has_names and widest > 1:
        return [(number, cells[1:]) for number, cells in rows], [cells[0] for _, cells in rows]
    return rows, []


def _numbers(rows: list[Row], delimiter: str | None) -> Array:
    """The values, with NaN for the corner of a table that has labels on both sides."""
    decimal = _decimal_mark([cell for _, cells in rows for cell in cells], delimiter)
    grouped = re.compile(GROUPED % ("[,' ]" if decimal == "." else "[.' ]") + r"(?![\d])")
    width = len(rows[len(rows) // 2][1])
    table = np.empty((len(rows), width))
    for at, (number, cells) in enumerate(rows):
        if len(cells) != width:
            raise ValueError(f"line {number} has {len(cells)} values, where others have {width}.")
        for column, cell in enumerate(cells):
            digits = re.sub(r"\D", "", whole[0]) if (whole := grouped.match(cell)) else ""
            plain = "-" * cell.startswith("-") + digits + cell[whole.end() :] if whole else cell
            try:
                if not NUMBER.fullmatch(cell) or (decimal == "," and "." in plain):
                    raise ValueError
                table[at, column] = float(plain.lower().replace(decimal, ".").replace("d", "e"))
            except ValueError:
                if at or column or len(rows) < 2 or width < 2:
                    raise ValueError(
                        f"line {number}, value {column + 1} is {cell[:30]!r}, not a number."
                    ) from None
                table[0, 0] = np.nan
    return table


def _decimal_mark(cells: list[str], delimiter: str | None) -> str:
    """A point or a comma. ``1,234`` or ``1.234`` alone could be either, and is not guessed."""
    marked = [cell for cell in cells if ("," in cell or "." in cell) and NUMBER.fullmatch(cell)]
    for cell in marked:
        last = max(".,", key=cell.rfind)
        if not re.fullmatch(GROUPED % re.escape(last), cell):
            return last
        if cell.count(last) > 1:
            return "." if last == "," else ","
    if not marked:
        return "."
    mark = max(".,", key=marked[0].rfind)
    # Programs write three decimals in every cell, and spreadsheets group all their thousands.
    is_fixed = mark == "." and len(marked) == len(cells) and delimiter in (",", None)
    if is_fixed or (mark == "." and any(re.fullmatch(r"\d{4,}", cell) for cell in cells)):
        return "."
    raise ValueError(
        f"{marked[0]!r} may have a decimal mark or a thousands separator."
        " Save the numbers without thousands separators, and not all with three decimals."
    )


def _without_labels(table: Array) -> tuple[Array, dict[str, Array]]:
    """Split off a first row or column that labels the others with numbers."""

    def is_ordered(values: Array) -> bool:
        with np.errstate(all="ignore"):
            steps = np.diff(values)
            is_even = len(steps) > 2 and np.allclose(steps, steps[0], rtol=0.02)
        return (is_even or len(steps) > 10) and bool((steps > 0).all() or (steps < 0).all())

    def has_labels(lines: Array) -> bool:
        is_whole = lines[:, 1:] == lines[:, 1:].round()
        is_apart = len(lines) > 10 and is_whole[1:].all() and is_whole[0].mean() < 0.5
        return is_apart or (is_ordered(lines[0, 1:]) and not is_ordered(lines[len(lines) // 2, 1:]))

    if min(table.shape) < 2:
        return table, {}
    top, left = int(has_labels(table)), int(has_labels(table.T))
    if np.isnan(table[0, 0]) and not (top and left):
        raise ValueError("its first value is not a number. If the table has labels, remove them.")
    labels = {}
    if top:
        labels["header"] = table[0, left:]
        warn("The first row of the table was taken as labels, and not as data.")
    if left:
        labels["index"] = table[top:, 0]
        warn("The first column of the table was taken as labels, and not as data.")
    return table[top:, left:], labels
