"""The logs of Grass TWin and the Wisconsin Sleep Cohort: a time and a text on each line."""

import re
from dataclasses import replace

import numpy as np

from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.columns import count_known, role_of
from somnotorch.formats.scorings.reading import Mark, Reading
from somnotorch.formats.stamps import DAY, Stamp, to_stamp
from somnotorch.formats.text import HEADER_WITHIN, Lines, find_header
from somnotorch.recording.scoring import Scoring
from somnotorch.runtime.errors import FormatError, warn

_APART = r'"?[\s,;]{1,8}"?'
_LINE = re.compile(
    rf'\s{{0,8}}"?(?:\d{{1,6}}{_APART})?(\d\d?:\d\d:\d\d(?:[.,]\d{{1,6}})?(?: ?[ap]m\b)?)'
    rf"(?:{_APART}(\D.*)?)?",
    re.IGNORECASE,
)
_SIGN = re.compile(r"stage ?-|- ?dur\w{0,5}:|start recording", re.IGNORECASE)
_PAUSES = ("paused", "recording paused")
_RESUMES = ("resumed", "recording resumed")


def read_log(reading: Reading, lines: Lines) -> Scoring | None:
    """None if the file is no such log."""
    matches = [_LINE.fullmatch(text[:400]) for _, text in lines[:HEADER_WITHIN]]
    if not any(match and _SIGN.search(match[2] or "") for match in matches):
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
