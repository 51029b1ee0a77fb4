"""Text scorings that are no plain table: Domino's, Luna's, event logs and special hypnograms.

`read_text_scoring` tells the dialect by a file's contents. Each reader gives None for a file that
is not of its dialect.
"""

import json
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from somnotorch.errors import FormatError, warn
from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.builder import Mark, Reading
from somnotorch.formats.scorings.columns import count_known, role_of
from somnotorch.formats.scorings.table import read_scoring_table
from somnotorch.formats.scorings.vocabulary import CODINGS, EPOCH, MAX_STAGE_WORDS, Coding, to_code
from somnotorch.formats.scorings.xml import read_xml_scoring
from somnotorch.formats.text import (
    EDGES,
    HEADER_WITHIN,
    Lines,
    Row,
    decode,
    filled_lines,
    find_header,
    read_bytes,
    read_table,
    to_number,
)
from somnotorch.formats.timestamps import DAY, Stamp, to_stamp
from somnotorch.recording.limits import check_marks
from somnotorch.recording.scoring import Scoring
from somnotorch.recording.track import UNSCORED

_TIME = r"(?:\d[\d./-]{5,9} )?\d\d?:\d\d:\d\d(?:[.,]\d{3})?"
_APART = r'"? {0,4}[;,\t] {0,4}"?'
_ROW = re.compile(rf"({_TIME})(?: ?- ?({_TIME}){_APART}\d[\d.,]{{0,10}})?{_APART}(.+)")

#: The columns of the start and the stop, by the number of columns.
_TIMES = {3: (1, 2), 4: (2, 3), 5: (3, 4), 6: (3, 4)}
#: The header, or a row whose instance and channel are empty.
_SIGN = re.compile(r'"?class\W{1,4}instance\b|[^\W\d][^\t,;]{0,80}([\t,; ])\.\1\.\1', re.IGNORECASE)

_LOG_SEPARATOR = r'"?[\s,;]{1,8}"?'
_LINE = re.compile(
    rf'\s{{0,8}}"?(?:\d{{1,6}}{_LOG_SEPARATOR})?(\d\d?:\d\d:\d\d(?:[.,]\d{{1,6}})?(?: ?[ap]m\b)?)'
    rf"(?:{_LOG_SEPARATOR}(\D.*)?)?",
    re.IGNORECASE,
)
_LOG_SIGN = re.compile(r"stage ?-|- ?dur\w{0,5}:|start recording", re.IGNORECASE)
_PAUSES = ("paused", "recording paused")
_RESUMES = ("resumed", "recording resumed")

_ELAN = Coding({**CODINGS["nsrr"].stages, -1: UNSCORED, -2: UNSCORED})


class _Entry(NamedTuple):
    start: Stamp
    duration: float | None
    text: str


def read_domino(reading: Reading, lines: Lines) -> Scoring | None:
    """None if the file is not Domino's."""
    lines = [(number, text.strip(EDGES)[:400]) for number, text in lines]
    header, body = _split_header(lines)
    if "signal id" not in header and "signal type" not in header:
        return None
    entries = [_entry(reading, number, text) for number, text in body]
    if reading.clock is None and (began := to_stamp(header.get("start time", ""))):
        reading = replace(reading, clock=began.seconds)
    onsets = times.place(reading, [entry.start for entry in entries], "clock").tolist()

    # Rows with one time are stages in a sleep profile, but markers or positions in other files.
    instants = [entry.text for entry in entries if entry.duration is None]
    is_hypnogram = sum(reading.stage(text) is not None for text in instants) > len(instants) / 2
    marks = (
        Mark(onset, entry.duration, entry.text, is_stage=is_hypnogram and entry.duration is None)
        for onset, entry in zip(onsets, entries, strict=True)
    )
    return reading.scoring(marks, lists_events=header.get("signal type") == "impuls")


def _split_header(lines: Lines) -> tuple[dict[str, str], Lines]:
    """The ``Key: value`` pairs in lower case, and the lines from the first with a time."""
    header: dict[str, str] = {}
    for k, (_, text) in enumerate(lines[:HEADER_WITHIN]):
        if re.match(_TIME, text):
            return header, lines[k:]
        key, _, value = text.casefold().partition(":")
        header[key.strip()] = value.strip(EDGES)
    return header, lines[HEADER_WITHIN:]


def _entry(reading: Reading, number: int, text: str) -> _Entry:
    rest, _, last = text.rpartition(";")
    if rest.count(";") >= 2 and reading.stage(last.strip()) is not None:
        text = rest  # the stage in which an event lies
    row = _ROW.fullmatch(text)
    if row and (start := to_stamp(row[1])):
        if not row[2]:
            return _Entry(start, None, row[3])
        if end := to_stamp(row[2]):
            return _Entry(start, times.between(start, end), row[3])
    cause = f"line {number} is no row of Domino's: START-END; SECONDS;LABEL or TIME; STAGE."
    raise FormatError(reading.path, f"{cause} Correct or remove it.")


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
    if match := re.fullmatch(r"e:(?:(\d{1,4}):)?(\d{1,7})", text):
        return (int(match[2]) - back) * float(match[1] or reading.epoch_seconds)
    stamp = to_stamp(text[2:]) if text.startswith("0+") else None
    if (value := stamp.seconds if stamp else to_number(text.removeprefix("0+"))) is None:
        cause = f"line {row.line} has {text[:40]!r} where a time belongs. Correct or remove it."
        raise FormatError(reading.path, cause)
    return value


def read_log(reading: Reading, lines: Lines) -> Scoring | None:
    """None if the file is no such log."""
    matches = [_LINE.fullmatch(text[:400]) for _, text in lines[:HEADER_WITHIN]]
    if not any(match and _LOG_SIGN.search(match[2] or "") for match in matches):
        return None
    header = find_header(reading.path, lines, count_known)[0]
    if header and {role_of(cell) for cell in header.cells} - {"epoch", "onset", "label", "stage"}:
        return None
    first = next(k for k, match in enumerate(matches) if match)
    stamps, texts = _entries(reading, lines[first:])
    words = [" ".join(text.casefold().split()) for text in texts]
    onsets = _onsets(reading, stamps, words)
    if not reading.gaps:
        onsets = _without_pauses(onsets, words)
    return reading.scoring(
        Mark(onset, None, text) for onset, text in zip(onsets.tolist(), texts, strict=True)
    )


def _entries(reading: Reading, lines: Lines) -> tuple[list[Stamp], list[str]]:
    """The time and the text of each line that has a text."""
    stamps, texts = [], []
    for number, line in lines:
        match = _LINE.fullmatch(line[:400])
        if not match or not (stamp := to_stamp(match[1])):
            cause = f"line {number} does not start with a time, as the log's others do."
            raise FormatError(reading.path, f"{cause} Correct or remove it.")
        if text := (match[2] or "").strip().partition("\t")[0].strip(' ,;"'):
            stamps.append(stamp)
            texts.append(text)
    return stamps, texts


def _onsets(reading: Reading, stamps: list[Stamp], words: list[str]) -> np.ndarray:
    """With pauses the clock runs on for longer than the recording, so its length tells nothing."""
    if "start recording" in words:
        start = stamps[words.index("start recording")].seconds
        from_start = times.place(replace(reading, clock=start, duration=None), stamps, "clock")
        lead = ((reading.clock or start) - start + DAY / 2) % DAY - DAY / 2
        if abs(lead) <= 2:
            return from_start
        if not -(reading.duration or 0) < lead < from_start.max():  # the clocks have no common time
            cause = "has START RECORDING at another time than the recording; the log's is taken."
            warn(reading.path, cause)
            return from_start
        return from_start - reading.seconds_before_recording(start)
    if "paused" in words:
        return times.place(replace(reading, duration=None), stamps, "clock")
    return times.place(reading, stamps)


def _without_pauses(onsets: np.ndarray, words: list[str]) -> np.ndarray:
    """The recording has no samples between PAUSED and RECORDING RESUMED."""
    edges: list[float] = []
    for onset, word in zip(onsets.tolist(), words, strict=True):
        is_paused = len(edges) % 2 == 1
        if word in (_RESUMES if is_paused else _PAUSES):
            edges.append(max([onset, 0, *edges[-1:]]))
    edges = edges[: len(edges) // 2 * 2]
    lost = np.append(0, np.cumsum(np.diff(edges) * (np.arange(len(edges) - 1) % 2 == 0)))
    return onsets - np.interp(onsets, edges, lost) if edges else onsets


def is_json(lines: Lines) -> bool:
    start = "".join(text[:40] for _, text in lines[:3])
    return bool(re.match(r'\s*(\[\s*[-\d"\[\]{]|\{)', start))


def read_json(reading: Reading, lines: Lines) -> Scoring | None:
    """Dreem's: a list with a stage for every 30 s."""
    if not is_json(lines):
        return None
    text = "\n".join(text for _, text in lines)
    if text.count("[") != 1 or "{" in text:
        cause = "is JSON, but not one flat list of stages, which is the only kind that is read."
        raise FormatError(reading.path, cause)
    check_marks(reading.path, text.count(","))
    try:
        words = [str(word) if word is not None else "?" for word in json.loads(text)]
    except ValueError as error:
        raise FormatError(reading.path, f"is not valid JSON ({error}). Export it again.") from error
    return reading.scoring(reading.in_turn(words, reading.epoch or EPOCH))


def read_elan(reading: Reading, lines: Lines) -> Scoring | None:
    """Four lines of settings, and then a code for every ``time_base`` seconds."""
    head = [
        re.split(r"[\s;]+|(?<=[a-z]),", text.casefold().strip(EDGES)[:80], maxsplit=1)
        for _, text in lines[:HEADER_WITHIN]
    ]
    settings = {words[0].strip('"'): words[-1].strip('"') for words in head}
    if "time_base" not in settings:
        return None
    epoch, count = to_number(settings["time_base"]), to_code(settings.get("epoch_nb", ""))
    first = next((k + 1 for k, words in enumerate(head) if words[0] == "epoch_list"), 0)
    words = [text.strip(EDGES) for _, text in lines[first:]]
    if not (first and epoch and 0 < epoch <= 3600) or count not in (None, len(words)):
        cause = "is an ELAN hypnogram without a usable time_base, or not of the length in epoch_nb."
        raise FormatError(reading.path, f"{cause} Export it again.")
    if reading.epoch not in (None, epoch):
        raise FormatError(
            reading.path, f"has epochs of {epoch:g} s. Leave out --epoch or data.epoch."
        )
    return reading.scoring(reading.in_turn(words, epoch), coding=_ELAN)


def read_visbrain(reading: Reading, lines: Lines) -> Scoring | None:
    """Notes behind stars, and then each stage with the second at which it ends."""
    notes = [
        k for k, (_, text) in enumerate(lines[:HEADER_WITHIN]) if re.match(r'[\s"]*\*\w', text)
    ]
    row = re.compile(r'([^\W\d][\w ?]{0,20}?)"?\s*[\s,;]\s*"?(\d[\d.,]{0,20})')
    if not notes:
        return None
    rows = [(n, row.fullmatch(text.strip(EDGES)[:60])) for n, text in lines[notes[-1] + 1 :]]
    if not rows or not rows[0][1]:
        return None
    marks, start = [], 0.0
    for number, match in rows:
        if not match or (end := to_number(match[2])) is None or end < start:
            cause = (
                f"line {number} must be a stage and the second at which it ends, as in visbrain."
            )
            raise FormatError(reading.path, cause)
        if end > start:
            marks.append(Mark(start, end - start, match[1], is_stage=True))
        start = end
    return reading.scoring(marks)


def read_one_line(reading: Reading, lines: Lines) -> Scoring | None:
    """A night's stages between commas or spaces, below any title."""

    def is_stage(word: str) -> bool:
        return to_code(word) is not None or reading.stage(word) is not None

    def words_of(text: str) -> list[str]:
        text = text.strip(EDGES)
        check_marks(reading.path, max(map(text.count, ",;\t ")))
        parts = re.split("[,;\t]", text) if re.search("[,;\t]", text) else text.split()
        return [part.strip(' "') or "?" for part in parts]

    words = words_of(lines[-1][1]) if 0 < len(lines) <= 10 else []
    titled = all(
        sum(map(is_stage, w)) <= len(w) / 2 and len(w) != len(words)
        for w in (words_of(t) for _, t in lines[:-1][:10])
    )
    known = sum(map(is_stage, words))
    # A few words that recur are stages, even if only some of them are known.
    repeats_words = known and len(set(words)) <= min(MAX_STAGE_WORDS, len(words) / 4)
    if len(words) < 5 or not titled or (known < 0.9 * len(words) and not repeats_words):
        return None
    return reading.scoring(reading.in_turn(words))


#: Each gives None for a file that is not its. What none of them takes is a table.
_DIALECTS = (
    read_json,
    read_elan,
    read_visbrain,
    read_domino,
    read_luna,
    read_log,
    read_one_line,
)


def read_text_scoring(reading: Reading) -> Scoring:
    text = decode(reading.path, read_bytes(reading.path))
    if text.lstrip().startswith("<"):
        return read_xml_scoring(reading, text)
    if reading.path.suffix.lower() in (".xml", ".rml") and "</" in text:
        raise FormatError(reading.path, "is not well-formed XML: it starts with text. Remove that.")
    if reading.path.suffix.lower() == ".json" and not text.lstrip().startswith(("[", "{")):
        raise FormatError(reading.path, "is not JSON: it starts with text. Remove that.")
    check_marks(reading.path, max(text.count("\n"), text.count("\r")) - HEADER_WITHIN)
    lines = filled_lines(reading.path, text)
    scorings = (scoring for read in _DIALECTS if (scoring := read(reading, lines)) is not None)
    return next(scorings, None) or read_scoring_table(reading, lines)
