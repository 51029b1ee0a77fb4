"""Text files and tables, however they were saved."""

import codecs
import csv
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from somnotorch.errors import FormatError
from somnotorch.formats.fields import read_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN = 200  # lines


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
    return re.split(r"\r*\n|\r", decode(path, data).replace("\xa0", " "))


def read_table(path: Path, score: Callable[[list[str]], int]) -> tuple[Row | None, list[Row]]:
    """The header and the rows below it, without blank rows and ``#`` comments.

    `score` counts the column names that it knows in a row. The header is the first row with the
    highest count; what stands above it is a title. With no header, all rows are returned.
    """
    lines = list(enumerate(read_lines(path, read_bytes(path)), 1))
    lines = [
        (n, text) for n, text in lines if text.strip(' \t,;"') and not re.match("sep=.$", text)
    ]
    best, header, delimiter = 0, None, ""
    for number, text in lines[:_HEADER_WITHIN]:
        for candidate in _DELIMITERS:
            cells = _split(path, number, text, candidate)
            # Spaces part columns only if every word is a column's name.
            if (count := score(cells)) > best and (candidate != " " or count == len(cells)):
                best, header, delimiter = count, Row(number, cells), candidate
    body = [(n, text) for n, text in lines if not text.lstrip().startswith("#")]
    if header is not None:
        body = [(n, text) for n, text in body if n > header.line]
    if header is None or len(header.cells) == 1:
        delimiter = _delimiter([text.strip() for _, text in body])
        if delimiter != "\t" or any("\t" in text.strip() for _, text in body):
            header = None  # one word above several columns is a title
    rows = [Row(number, _split(path, number, text, delimiter)) for number, text in body]
    if header is not None:
        rows = [row for row in rows if row.cells != header.cells]
        _check_widths(path, header, rows)
    return header, rows


def _delimiter(lines: list[str]) -> str:
    """What parts the columns of a table without a header; a tab if there is only one."""
    numbers = [line for line in lines if re.fullmatch(r"-?\d+,\d+", line)]
    if numbers and len(set(numbers)) < len(numbers) and all(re.search(",0+$", n) for n in numbers):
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
    """A column's name without case, punctuation or what follows in brackets."""
    return re.sub(r"[^a-z0-9]", "", re.split(r"[(\[]", cell.casefold().lstrip("["))[0])
