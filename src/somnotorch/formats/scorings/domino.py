"""Somnomedics Domino: ``Key: value`` lines, and then events with two times or stages with one."""

import re
from dataclasses import replace

from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.reading import Mark, Reading
from somnotorch.formats.stamps import to_stamp
from somnotorch.formats.text import HEADER_WITHIN, Lines
from somnotorch.recording.scoring import Scoring
from somnotorch.runtime.errors import FormatError

_TIME = r"(?:\d[\d./-]{5,9} )?\d\d?:\d\d:\d\d(?:[.,]\d{3})?"
_APART = r'"? {0,4}[;,\t] {0,4}"?'
_ROW = re.compile(rf"({_TIME})(?: ?- ?({_TIME}){_APART}\d[\d.,]{{0,10}})?{_APART}(.+)")


def read_domino(reading: Reading, lines: Lines) -> Scoring | None:
    """None if the file is not Domino's."""
    texts = [(number, text.strip(' \t;,"')[:400]) for number, text in lines]
    rows = (k for k, (_, text) in enumerate(texts[:HEADER_WITHIN]) if re.match(_TIME, text))
    first = next(rows, min(len(texts), HEADER_WITHIN))
    pairs = (text.casefold().partition(":") for _, text in texts[:first])
    head = {key.strip(): value.strip(' \t;,"') for key, _, value in pairs}
    if not {"signal id", "signal type"} & set(head):
        return None
    found = []
    for number, text in texts[first:]:
        row = _ROW.fullmatch(text)
        start, end = (row and to_stamp(row[1])), (row and row[2] and to_stamp(row[2]))
        if not row or not start or (row[2] and not end):
            cause = f"line {number} is no row of Domino's: START-END; SECONDS;LABEL or TIME; STAGE."
            raise FormatError(reading.path, f"{cause} Correct or remove it.")
        found.append((start, times.between(start, end) if end else None, row[3]))
    if reading.clock is None and (began := to_stamp(head.get("start time", ""))):
        reading = replace(reading, clock=began.seconds)
    onsets = times.place(reading, [start for start, *_ in found], "clock").tolist()
    steps = [text for _, duration, text in found if duration is None]
    staged = sum(reading.stage(text) is not None for text in steps) > len(steps) / 2
    marks = (
        Mark(onset, duration, text, duration is None and staged)
        for onset, (_, duration, text) in zip(onsets, found, strict=True)
    )
    return reading.scoring(marks, lists_events=head.get("signal type") == "impuls")
