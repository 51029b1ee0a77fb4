"""Somnomedics Domino: ``Key: value`` lines, and then events with two times or stages with one."""

import re
from dataclasses import replace
from typing import NamedTuple

from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.reading import Mark, Reading
from somnotorch.formats.stamps import Stamp, to_stamp
from somnotorch.formats.text import EDGES, HEADER_WITHIN, Lines
from somnotorch.recording.scoring import Scoring
from somnotorch.runtime.errors import FormatError

_TIME = r"(?:\d[\d./-]{5,9} )?\d\d?:\d\d:\d\d(?:[.,]\d{3})?"
_APART = r'"? {0,4}[;,\t] {0,4}"?'
_ROW = re.compile(rf"({_TIME})(?: ?- ?({_TIME}){_APART}\d[\d.,]{{0,10}})?{_APART}(.+)")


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
