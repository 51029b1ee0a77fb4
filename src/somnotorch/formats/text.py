"""Text files and tables, however they were saved."""

import codecs
import csv
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from somnotorch.formats.fields import read_bytes
from somnotorch.recording.limits import MAX_LINES
from somnotorch.recording.words import folded
from somnotorch.runtime.errors import FormatError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_DELIMITERS = ("\t", ";", ",", "|", " ")
HEADER_WITHIN = 200  # lines
_SNIFFED = 2**13  # bytes

#: A text's lines, each with its number.
Lines = list[tuple[int, str]]


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def decode(path: Path, data: bytes) -> str:
    """UTF-8, -16 or -32 by the byte-order mark or the zero bytes, and else Windows-1252."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:400]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise FormatError(path, f"is not valid {encoding} text. Save it again.") from error
        # Byte by byte, so that one stray byte does not garble the UTF-8 around it.
        text = data.decode(errors="surrogateescape").translate(_LEGACY)
    text = text.replace("\ufeff", "").replace("\u200b", "").rstrip("\0\x1a")
    if not text.strip():
        raise FormatError(path, "is empty. Copy or export it again.")
    if "\0" in text:
        raise FormatError(path, "is not a text file. Export it as text or CSV.")
    return text


def read_lines(path: Path, data: bytes) -> list[str]:
    return _lines(path, decode(path, data))


def _lines(path: Path, text: str) -> list[str]:
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise FormatError(path, f"has over {MAX_LINES} lines, which is the limit for text.")
    return (
        text.replace("\xa0", " ")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
        .split("\n")
    )


def filled_lines(path: Path, whole: str) -> Lines:
    """The lines that hold anything, with their numbers."""
    lines = _lines(path, whole)
    return [
        (n, text)
        for n, text in enumerate(lines, 1)
        if text.strip(' \t,;"') and not re.match("sep=.$", text)
    ]


def first_lines(path: Path) -> Lines:
    """Enough of a file to tell what it holds; none if it is no text."""
    try:
        data = read_bytes(path, _SNIFFED)
        return filled_lines(path, decode(path, data))[: -1 if len(data) == _SNIFFED else None]
    except FormatError:
        return []


def find_header(
    path: Path, lines: Lines, score: Callable[[list[str]], int]
) -> tuple[Row | None, str]:
    """The first row in which `score` knows the most column names, and what parts its cells."""
    best, header, delimiter = 0, None, ""
    for number, text in lines[:HEADER_WITHIN]:
        if len(text) >= _SNIFFED:
            continue
        for candidate in _DELIMITERS:
            cells = _split(path, number, text, candidate)
            # Spaces part columns only if every word is a column's name.
            if (count := score(cells)) > best and (candidate != " " or count == len(cells)):
                best, header, delimiter = count, Row(number, cells), candidate
    return header, delimiter


def _with_units(header: Row, rows: list[Row]) -> tuple[Row, list[Row]]:
    """Noxturnal's second row holds units in brackets. They join the names of their columns."""
    if not rows or not all(re.fullmatch(r"(\[[^\[\]]*\])?", cell) for cell in rows[0].cells):
        return header, rows
    names = [
        f"{name} {rows[0].cell(column)}".replace(" []", "").strip()
        for column, name in enumerate(header.cells)
    ]
    return Row(header.line, names), rows[1:]


def read_table(
    path: Path, score: Callable[[list[str]], int], lines: Lines | None = None
) -> tuple[Row | None, list[Row]]:
    """The header and the rows below it, without blank rows and ``#`` comments.

    `score` counts the column names that it knows in a row. The header is the first row with the
    highest count; what stands above it is a title. With no header, all rows are returned.
    """
    lines = filled_lines(path, decode(path, read_bytes(path))) if lines is None else lines
    header, delimiter = find_header(path, lines, score)
    body = [(n, text) for n, text in lines if not text.lstrip().startswith("#")]
    if header is not None:
        body = [(n, text) for n, text in body if n > header.line]
    if header is None or len(header.cells) == 1:
        delimiter = _delimiter([text.strip() for _, text in body])
        if delimiter != "\t" or any("\t" in text.strip() for _, text in body):
            header = None  # one word above several columns is a title
    rows = [Row(number, _split(path, number, text, delimiter)) for number, text in body]
    if header is None:
        return None, rows
    rows = [row for row in rows if row.cells != header.cells]
    header, rows = _with_units(header, rows)
    _check_widths(path, header, rows)
    return header, rows


def _delimiter(lines: list[str]) -> str:
    """What parts the columns of a table without a header; a tab if there is only one."""
    numbers = [line for line in lines if re.fullmatch(r"-?\d+,\d+", line)]
    if (
        numbers
        and len(set(numbers)) < len(numbers)
        and all(not n.partition(",")[2].strip("0") for n in numbers)
    ):
        return "\t"  # codes with a decimal comma: epoch numbers would not repeat
    last = lines[-20:]
    found = next((d for d in _DELIMITERS if sum(d in line for line in last) > len(last) / 2), "\t")
    return "\t" if found == " " and not all(re.match(r"[\d.:]+ ", line) for line in last) else found


def _split(path: Path, number: int, text: str, delimiter: str) -> list[str]:
    try:
        line = text.strip() if delimiter == " " else text
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise FormatError(path, f"line {number} cannot be read ({error}).") from error
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _check_widths(path: Path, header: Row, rows: list[Row]) -> None:
    """A decimal comma between commas would shift every later cell."""
    for row in rows:
        if len(row.cells) > len(header.cells):
            raise FormatError(
                path,
                f"line {row.line} has {len(row.cells)} cells under {len(header.cells)} column "
                "names. Name every column, and quote cells that hold the separator.",
            )


def column_name(cell: str) -> str:
    """A column's name without case, accents, punctuation or what follows in brackets."""
    return re.sub(r"[^a-z0-9]", "", re.split(r"[(\[]", folded(cell).lstrip("["))[0])
