"""A table of numbers, as programs, spreadsheets and people write one."""

import codecs
import csv
import re
import unicodedata
from typing import IO

import numpy as np

from recon_kit.arrays import Array
from recon_kit.io.contents import Contents, check_claim
from recon_kit.io.warning import warn

MAX_TEXT_BYTES = 2**27
NUMBER = re.compile(r"[+-]?(?:(?:\d[\d.,' ]*|[.,]\d+)(?:[ed][+-]?\d+)?|nan|inf)", re.I | re.ASCII)
COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?]|#N/A)(?:[#%]|```)")  # but not a spreadsheet's #DIV/0!
GROUPED = r"[+-]?[1-9]\d{0,2}(?:%s\d{3})+"

Row = tuple[int, list[str]]  # a line's number, and its cells


def decode(content: bytes) -> str | None:
    """The text, or None for binary data. Digits are the same in every 8-bit code page."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    text = content.decode(encoding, "replace").rstrip("\x1a")
    return None if re.search(r"[\x00-\x08\x0e-\x1f]", text) else text


def read_text(source: IO[bytes], gridded: bool = True) -> Contents:
    content = source.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise ValueError(f"the limit for text is {MAX_TEXT_BYTES >> 20} MB. Save it as .npy.")
    text = unicodedata.normalize("NFKC", decode(content) or "").replace("−", "-")
    text = re.sub("[\ufeff\u200b]", "", text)
    lines = [
        (number, line)
        for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1)
        if line.strip(' \t,;|"') and not COMMENT.match(line)
    ]
    delimiter = _delimiter(lines[len(lines) // 2][1]) if lines else None
    rows = _body([(number, _cells(line, delimiter)) for number, line in lines])
    check_claim((len(rows), len(rows[0][1])), gridded=gridded)
    return Contents(_without_labels(_numbers(rows, delimiter)), "text", kind="sinogram")


def _delimiter(line: str) -> str | None:
    """The character between the values; None for spaces."""
    bare = re.sub(r'"[^"]*"', "0", line).strip()
    for mark in ";|\t":
        if mark in bare:
            return mark
    has_decimal_commas = " " in bare and not re.search(r", | ,|,\S*,", bare)
    return "," if "," in bare and not has_decimal_commas else None


def _cells(line: str, delimiter: str | None) -> list[str]:
    quoted = csv.reader(
        [line if delimiter else line.strip()], delimiter=delimiter or " ", skipinitialspace=True
    )
    cells = [cell.strip() for cell in next(quoted)]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _body(rows: list[Row]) -> list[Row]:
    """The rows of numbers, without titles, a header, or a first column of names or blanks."""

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
    return [(number, cells[1:]) for number, cells in rows] if has_names and widest > 1 else rows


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
    """A point or a comma. ``1,234`` alone could be either, and is not guessed."""
    marked = [cell for cell in cells if ("," in cell or "." in cell) and NUMBER.fullmatch(cell)]
    for cell in marked:
        last = max(".,", key=cell.rfind)
        if not re.fullmatch(GROUPED % re.escape(last), cell):
            return last
        if cell.count(last) > 1:
            return "." if last == "," else ","
    if not marked or ("." in marked[0] and (delimiter != ";" or len(marked) == len(cells))):
        return "."
    raise ValueError(
        f"{marked[0]!r} may have a decimal mark or a thousands separator."
        " Save the numbers without thousands separators, and with decimal points."
    )


def _without_labels(table: Array) -> Array:
    """Drop a first row or column that numbers the others, as pandas and spreadsheets write them."""

    def rises_evenly(values: Array) -> bool:
        with np.errstate(all="ignore"):
            steps = np.diff(values)
            return len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.02)

    if min(table.shape) < 2:
        return table
    views = {"row": table, "column": table.T}
    labels = [
        name
        for name, lines in views.items()
        if rises_evenly(lines[0, 1:]) and not rises_evenly(lines[len(lines) // 2, 1:])
    ]
    if np.isnan(table[0, 0]) and len(labels) < 2:
        raise ValueError("its first value is not a number. If the table has labels, remove them.")
    if labels:
        warn(
            f"The first {' and '.join(labels)} of the table rose in even steps, and so counted as"
            " labels and not as data. If they are angles, pass them as angles."
        )
    return table[int("row" in labels) :, int("column" in labels) :]
