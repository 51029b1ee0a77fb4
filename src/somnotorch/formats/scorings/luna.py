"""Luna's ``.annot``: class, instance, channel, start, stop and meta, or fewer of them."""

import re

import numpy as np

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
    if reading.path.suffix.lower() != ".annot" and not any(
        _SIGN.match(t) for _, t in lines[:HEADER_WITHIN]
    ):
        return None
    header, rows = read_table(reading.path, _known, lines)
    rows = [Row(row.line, row.cells[0].split()) if len(row.cells) == 1 else row for row in rows]
    if not header:  # a title has no figure where the start belongs
        starts_ = (row.cell(_TIMES.get(len(row.cells), (99,))[0]) for row in rows[:10])
        rows = rows[next((k for k, text in enumerate(starts_) if re.match(r"\d|e:", text)), 0) :]
    starts, stops = zip(*(_cells(reading, row) for row in rows), strict=True) if rows else ((), ())
    clocks = [None if re.match(r"e:|0\+", text) else to_stamp(text) for text in starts]
    onsets = times.place(reading, clocks, "clock")
    for k in np.flatnonzero(np.isnan(onsets)).tolist():
        onsets[k] = _seconds(reading, rows[k], starts[k], 1)
    marks = []
    for k, (row, start, stop) in enumerate(zip(rows, onsets.tolist(), stops, strict=True)):
        if stop == "...":
            end = onsets[k + 1] if k + 1 < len(rows) else max(reading.duration or 0, start)
        else:
            end = _end(reading, row, start, clocks[k], starts[k] if stop == "." else stop)
        known = reading.stage(row.cells[0]) is not None or reading.meanings(row.cells[0])
        named = not known and len(row.cells) > 3 and reading.stage(row.cells[1]) is not None
        marks.append(Mark(start, float(end - start) or None, row.cells[1 if named else 0]))
    return reading.scoring(marks, lists_events=True)


def _cells(reading: Reading, row: Row) -> tuple[str, str]:
    if len(row.cells) not in _TIMES:
        cause = f"line {row.line} has {len(row.cells)} cells, and a row of Luna's has 3, 4 or 6."
        raise FormatError(reading.path, cause)
    start, stop = _TIMES[len(row.cells)]
    return row.cells[start].casefold(), row.cells[stop].casefold()


def _end(reading: Reading, row: Row, start: float, clock: Stamp | None, text: str) -> float:
    if text.startswith("+"):
        return start + _seconds(reading, row, text[1:], 0)
    if not re.match(r"e:|0\+", text) and (stamp := to_stamp(text)):
        return (
            start + times.between(clock, stamp)
            if clock
            else times.place(reading, [stamp], "clock")[0]
        )
    return _seconds(reading, row, text, 0)


def _seconds(reading: Reading, row: Row, text: str, back: int) -> float:
    """Of seconds, ``0+hh:mm:ss`` or ``e:N``, which is `back` epochs before that one's end."""
    if found := re.fullmatch(r"e:(?:(\d{1,4}):)?(\d{1,7})", text):
        return (int(found[2]) - back) * float(found[1] or reading.page)
    stamp = to_stamp(text[2:]) if text.startswith("0+") else None
    if (value := stamp.seconds if stamp else to_number(text.removeprefix("0+"))) is None:
        cause = f"line {row.line} has {text[:40]!r} where a time belongs. Correct or remove it."
        raise FormatError(reading.path, cause)
    return value
