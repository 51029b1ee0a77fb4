"""Text files and tables, however they were saved, and the numbers and times in their cells."""

import codecs
import contextlib
import csv
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from somnotorch.errors import FormatError
from somnotorch.formats.timestamps import to_24_hours, to_stamp
from somnotorch.recording.limits import MAX_CELLS, MAX_LINES, MAX_SCORING_BYTES
from somnotorch.recording.words import folded

_CLOCK = re.compile(
    r"(?:^|[\sT])(\d{1,2})([:.])\s?(\d{1,2})(?:\2\s?(\d{1,2}(?:[.,]\d+)?))?\s*(?:([ap])\.?\s?m\.?)?$",
    re.IGNORECASE,
)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_DELIMITERS = ("\t", ";", ",", "|", " ")
#: Stands for two or more spaces, by which the columns of a printed table are aligned.
_ALIGNED = "  "
_UNIT = re.compile(
    r"\[[^\[\]]*\]|\([^()]*\)|%|-|percent|bpm|\w*\.?/min\.?|m?s|sec(onds)?|min"
    r"|(h+:m+(in)?|[dy]+[-/.]m+)[-/.: hmsdyf]*|",
    re.IGNORECASE,
)
#: How the files of Excel and of OpenDocument begin.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
#: What a spreadsheet or an export may leave around a line's own text.
EDGES = ' \t,;"'
#: What a spreadsheet shows for a formula that has failed, in any language: #N/A, #VALUE!, #¡REF!.
_ERROR_VALUE = re.compile(r"#(N/[ABD]|NV|Н/Д|[¡¿]?[A-ZÀ-ÞА-Я]+(/0)?[!?])(?=$|[\t,;|]| +[\d.])")
HEADER_WITHIN = 200  # lines
_SNIFFED = 2**13  # bytes

#: A text's lines, each with its number.
Lines = list[tuple[int, str]]


def file_size(path: Path) -> int:
    if not path.is_file():
        cause = "is a folder, not a file." if path.is_dir() else "does not exist. Check the path."
        raise FormatError(path, cause)
    return path.stat().st_size


def read_bytes(path: Path, count: int | None = None, *, start: int = 0) -> bytes:
    """`count` bytes from `start`, or all of a file that is no larger than a scoring may be."""
    size = file_size(path)
    if count is None and size > MAX_SCORING_BYTES:
        raise FormatError(path, f"is {size >> 20} MB; headers and scorings are read up to 256 MB.")
    try:
        with path.open("rb") as file:
            file.seek(start)
            return file.read(count)
    except OSError as error:
        raise FormatError(path, f"cannot be read ({error.strerror}).") from error


def decode_field(data: bytes) -> str:
    """Text that should be ASCII or UTF-8, and often is latin-1."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def to_number(text: str) -> float | None:
    """A finite number written with a decimal point or comma."""
    try:
        value = float(text.replace(",", ".").replace("−", "-").replace("_", "x"))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def to_clock(text: str) -> float | None:
    """Seconds after midnight of ``22:05:30``, ``22.05.30`` or ``10:05 PM``, after any date."""
    match = _CLOCK.search(text.strip())
    if not match or (match[2] == "." and match[4] is None):
        return None
    hours, minutes, seconds = int(match[1]), int(match[3]), to_number(match[4] or "0") or 0.0
    if match[5]:
        hours = to_24_hours(hours, match[5])
    if hours > 24 or minutes > 59 or seconds >= 61:
        return None
    return (hours * 3600 + minutes * 60 + seconds) % 86400


class Row(NamedTuple):
    """The `cells` of one row of a table, and the `line` of the file that it is on."""

    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""


def refuse_workbook(path: Path, data: bytes) -> None:
    if not data.startswith(_WORKBOOKS):
        return
    if path.suffix.lower() in (".zip", ".npz", ".ckpt", ".pt", ".docx"):
        raise FormatError(path, "is a zip archive, and neither a recording nor a scoring.")
    raise FormatError(path, "is a spreadsheet workbook. Save its sheet as CSV, and pass that.")


def decode(path: Path, data: bytes) -> str:
    """UTF-8, -16 or -32 by the byte-order mark or the zero bytes, and else Windows-1252."""
    refuse_workbook(path, data)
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
        raise FormatError(path, f"has over {MAX_LINES:,} lines, which is the limit for text.")
    if max(map(text.count, ",;\t|")) > MAX_CELLS or text.count(" ") > 4 * MAX_CELLS:
        raise FormatError(path, f"has over {MAX_CELLS:,} cells, which is the limit for text.")
    return (
        text.replace("\xa0", " ")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
        .split("\n")
    )


def filled_lines(path: Path, whole: str) -> Lines:
    """The lines that hold anything, with their numbers. A quoted line break ends no line."""
    lines, filled = _lines(path, whole), []
    number = 0
    while number < len(lines):
        count = _lines_of_row(lines, number) if lines[number].count('"') % 2 else 1
        text = "\n".join(lines[number : number + count])
        if text.strip(EDGES) and not re.match("sep=.$", text):
            filled.append((number + 1, text))
        number += count
    return filled


def _lines_of_row(lines: list[str], first: int) -> int:
    """How many lines a row takes as CSV. It is one if its quote is never closed as a cell's is."""
    for delimiter in () if is_comment(lines[first]) else _DELIMITERS[:-1]:
        rest = (lines[number] + "\n" for number in range(first, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        with contextlib.suppress(csv.Error):
            if next(reader) and reader.line_num > 1:
                return reader.line_num
    return 1


def is_comment(line: str) -> bool:
    line = line.strip()
    return line.startswith("#") and not _ERROR_VALUE.match(line)


def first_lines(path: Path) -> Lines:
    """Enough of a file to tell what it holds; none if it is no text."""
    try:
        data = read_bytes(path, _SNIFFED)
        return filled_lines(path, decode(path, data))[: -1 if len(data) == _SNIFFED else None]
    except FormatError:
        return []


def middle_lines(path: Path) -> Lines:
    """Some lines from the middle of a long text, which are numbered from there."""
    if (size := file_size(path)) <= _SNIFFED:
        return []
    middle = size // 8 * 4  # where a character starts in UTF-16 too
    try:
        data = read_bytes(path, _SNIFFED, start=middle)
        return filled_lines(path, decode(path, data))[1:-1]  # the outer two are cut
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
        candidates = [mark for mark in _DELIMITERS[:-1] if mark in text]
        for candidate in candidates or (_DELIMITERS[0], _ALIGNED, " "):
            cells = _split(path, number, text.replace("\n", " "), candidate)
            # Single spaces part columns only if every word is a column's name.
            if (count := score(cells)) > best and (candidate != " " or count == len(cells)):
                best, header, delimiter = count, Row(number, cells), candidate
            if candidate == _ALIGNED and 1 < count == len(cells):
                break  # or the words of a name such as Pulse Rate would count as two
    return header, delimiter


def _with_units(header: Row, rows: list[Row]) -> tuple[Row, list[Row]]:
    """A second row may hold units. They join the names of their columns."""
    cells = rows[0].cells if rows else ["no unit"]
    is_bare_word = len(header.cells) == 1 and not cells[0].startswith("[")  # "-" can be a stage
    if is_bare_word or not all(_UNIT.fullmatch(cell) for cell in cells):
        return header, rows
    names = []
    for column, name in enumerate(header.cells):
        unit = rows[0].cell(column).strip("[]()-")
        names.append(f"{name} [{unit}]".strip() if unit else name)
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
    above = header.line if header else 0
    body = [(n, text) for n, text in lines if n > above and not is_comment(text)]
    if header is None or len(header.cells) == 1:
        delimiter, has_columns = _columns_of(body)
        if has_columns:
            header = None  # one word above several columns is a title
    rows = [Row(number, _split(path, number, text, delimiter)) for number, text in body]
    if header is None:
        return None, rows
    if delimiter in (" ", _ALIGNED):
        header, rows = _realigned(header, rows, dict(lines))
    rows = [row for row in rows if row.cells != header.cells]
    header, rows = _with_units(header, rows)
    _check_widths(path, header, rows)
    return header, rows


def _realigned(header: Row, rows: list[Row], texts: dict[int, str]) -> tuple[Row, list[Row]]:
    """In a printed table a cell may be empty or hold a space, and is then told by its position."""
    if all(len(row.cells) == len(header.cells) for row in rows):
        return header, rows
    spans = _column_spans([texts[row.line] for row in (header, *rows)], set(header.cells))
    names = [texts[header.line][start:end].strip() for start, end in spans]
    if list(filter(None, names)) != header.cells:
        return header, rows
    cut = [Row(line, _trimmed([texts[line][a:b] for a, b in spans])) for line, _ in rows]
    return Row(header.line, names), cut


def _column_spans(lines: list[str], names: set[str]) -> list[tuple[int, int]]:
    """A column ends where every line has two spaces, or one between two of the first's `names`."""
    mask = [" "] * _SNIFFED
    for start, end in {word.span() for text in lines for word in re.finditer(r"\S+", text)}:
        mask[start:end] = "x" * (end - start)
    title, spans = lines[0], list[tuple[int, int]]()
    for start, end in (run.span() for run in re.finditer("x+", "".join(mask[:_SNIFFED]))):
        if spans and start - spans[-1][1] == 1:
            neighbours = {title[spans[-1][0] : start].strip(), title[start:end].strip()}
            if not neighbours <= names:
                start = spans.pop()[0]
        spans.append((start, end))
    return spans


def read_any_table(path: Path, lines: Lines) -> tuple[list[str], list[Row]]:
    """The names and the rows of a table of numbers. The names may be in any language, or absent."""
    _, rows = read_table(path, lambda cells: 0, lines)
    is_data = [_is_number_or_time(row.cell(0)) for row in rows[:HEADER_WITHIN]]
    first = is_data.index(True) if True in is_data else len(rows)
    if not 0 < first < len(rows):
        return [], rows[first:]
    above = [row for row in rows[:first] if not all(map(_UNIT.fullmatch, row.cells))]
    if not above:
        return [], rows[first:]
    header = max(reversed(above), key=lambda row: len(row.cells))
    body = [row for row in rows[first:] if row.cells != header.cells]
    if rows[first - 1] is not above[-1]:
        header, _ = _with_units(header, [rows[first - 1]])
    if len(header.cells) > 1:
        _check_widths(path, header, body)
    return header.cells, body


def _is_number_or_time(cell: str) -> bool:
    return bool(re.match(r"[-+]?\.?\d", cell) or to_stamp(cell))


def _columns_of(body: Lines) -> tuple[str, bool]:
    """What parts the columns of a table without a header, and whether it has several."""
    texts = [text.strip() for _, text in body]
    delimiter = _delimiter(texts)
    return delimiter, delimiter != "\t" or any("\t" in text for text in texts)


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
    commonest = next(
        (d for d in _DELIMITERS if sum(d in line for line in last) > len(last) / 2), "\t"
    )
    return _spaces_in(last) if commonest == " " else commonest


def _spaces_in(lines: list[str]) -> str:
    """Whether the spaces in these lines part columns, or are only those within a label."""
    if all(_ALIGNED in line for line in lines) and len({len(line.split()) for line in lines}) > 1:
        return _ALIGNED  # some label has a space of its own
    has_numbers = all(re.match(r"[\d.:]+ |\S+ +[\d.:]+ +[\d.:]+$", line) for line in lines)
    return " " if has_numbers else "\t"


def _split(path: Path, number: int, text: str, delimiter: str) -> list[str]:
    if delimiter == _ALIGNED:
        return re.split(r" {2,}", text.strip())
    try:
        line = text.strip() if delimiter == " " else text
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise FormatError(path, f"line {number} cannot be read ({error}).") from error
    return _trimmed(cells)


def _trimmed(cells: list[str]) -> list[str]:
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
