"""Luna's ``.annot``: class, instance, channel, start, stop and meta, or fewer of them."""

import re

from somnotorch.formats.fields import to_number
from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.reading import Mark, Reading
from somnotorch.formats.stamps import Stamp, to_stamp
from somnotorch.formats.text import HEADER_WITHIN, Lines, Row, read_table
from somnotorch.recording.scoring import Scoring
from somnotorch.runtime.errors import FormatError

#: The columns of the start and the stop, by the number of columns.
_TIMES = {3: (1, 2), 4: (2, 3), 5: (3, 4), 6: (3, 4)}
#: The header, or a row whose instance and channel are empty.
_SIGN = re.compile(r'"?class\W{1,4}instance\b|[^\W\d][^\t,;]{0,80}([\t,; ])\.\1\.\1', re.IGNORECASE)


def _known(cells: list[str]) -> int:
    names = [cell.casefold() for cell in cells]
    return len(names) if names[:1] == ["class"] and {"start", "stop"} <= set(names) else 0


def read_luna(reading: Reading, lines: Lines) -> Scoring | None:
    """None if the file is not Luna's."""
    if not _is_lunas(reading, lines):
        return None
    rows = _rows(reading, lines)
    cells = [_cells(reading, row) for row in rows]
    clocks = [_clock_time(start) for start, _ in cells]
    onsets = times.place(reading, clocks, "clock", [row.cells[0] for row in rows]).tolist()
    for k, (start, _) in enumerate(cells):
        if clocks[k] is None:
            onsets[k] = _seconds(reading, rows[k], start, 1)

    marks = []
    for k, (row, onset, (start, stop)) in enumerate(zip(rows, onsets, cells, strict=True)):
        if stop != "...":
            end = _end(reading, row, onset, clocks[k], start if stop == "." else stop)
        elif k + 1 < len(rows):  # three dots mean "until the next row"
            end = onsets[k + 1]
        else:
            end = max(reading.duration or 0, onset)
        marks.append(Mark(onset, float(end - onset) or None, _label(reading, row)))
    return reading.scoring(marks, lists_events=True)


def _is_lunas(reading: Reading, lines: Lines) -> bool:
    looks_like_it = any(_SIGN.match(text) for _, text in lines[:HEADER_WITHIN])
    return looks_like_it or reading.path.suffix.lower() == ".annot"


def _rows(reading: Reading, lines: Lines) -> list[Row]:
    """The rows below the header or the title. Spaces may part the cells."""
    header, rows = read_table(reading.path, _known, lines)
    rows = [Row(row.line, row.cells[0].split()) if len(row.cells) == 1 else row for row in rows]
    if header:
        return rows
    for k, row in enumerate(rows[:10]):  # a title has no number where the start belongs
        columns = _TIMES.get(len(row.cells))
        if columns and re.match(r"\d|e:", row.cells[columns[0]]):
            return rows[k:]
    return rows


def _label(reading: Reading, row: Row) -> str:
    """The class, unless that says nothing and the instance names a stage."""
    label = row.cells[0]
    is_known = reading.stage(label) is not None or reading.meanings(label)
    if not is_known and len(row.cells) > 3 and reading.stage(row.cells[1]) is not None:
        return row.cells[1]
    return label


def _clock_time(text: str) -> Stamp | None:
    """None for seconds, for epochs (``e:N``) and for time elapsed (``0+hh:mm:ss``)."""
    return None if re.match(r"e:|0\+", text) else to_stamp(text)


def _cells(reading: Reading, row: Row) -> tuple[str, str]:
    if len(row.cells) not in _TIMES:
        cause = f"line {row.line} has {len(row.cells)} cells, and a row of Luna's has 3, 4 or 6."
        raise FormatError(reading.path, cause)
    start, stop = _TIMES[len(row.cells)]
    return row.cells[start].casefold(), row.cells[stop].casefold()


def _end(reading: Reading, row: Row, start: float, clock: Stamp | None, text: str) -> float:
    if text.startswith("+"):
        return start + _seconds(reading, row, text[1:], 0)
    stamp = _clock_time(text)
    if stamp is None:
        return _seconds(reading, row, text, 0)
    if clock:
        return start + times.between(clock, stamp)
    return times.place(reading, [stamp], "clock")[0]


def _seconds(reading: Reading, row: Row, text: str, back: int) -> float:
    """Of seconds, ``0+hh:mm:ss`` or ``e:N``, which is `back` epochs before that one's end."""
    if found := re.fullmatch(r"e:(?:(\d{1,4}):)?(\d{1,7})", text):
        return (int(found[2]) - back) * float(found[1] or reading.epoch_seconds)
    stamp = to_stamp(text[2:]) if text.startswith("0+") else None
    if (value := stamp.seconds if stamp else to_number(text.removeprefix("0+"))) is None:
        cause = f"line {row.line} has {text[:40]!r} where a time belongs. Correct or remove it."
        raise FormatError(reading.path, cause)
    return value
