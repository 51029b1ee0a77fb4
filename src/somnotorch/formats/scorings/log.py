"""The logs of Grass TWin and the Wisconsin Sleep Cohort: a time and a text on each line."""

import re
from dataclasses import replace

import numpy as np

from somnotorch.formats.scorings import times
from somnotorch.formats.scorings.columns import count_known, role_of
from somnotorch.formats.scorings.reading import Mark, Reading
from somnotorch.formats.stamps import to_stamp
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


def read_log(reading: Reading, lines: Lines) -> Scoring | None:
    """None if the file is no such log."""
    found = [_LINE.fullmatch(text[:400]) for _, text in lines[:HEADER_WITHIN]]
    if not any(one and _SIGN.search(one[2] or "") for one in found):
        return None
    header = find_header(reading.path, lines, count_known)[0]
    if header and {role_of(cell) for cell in header.cells} - {"epoch", "onset", "label", "stage"}:
        return None
    stamps, texts = [], []
    for number, text in lines[next(k for k, one in enumerate(found) if one) :]:
        if not (one := _LINE.fullmatch(text[:400])) or not (stamp := to_stamp(one[1])):
            cause = f"line {number} does not start with a time, as the log's others do."
            raise FormatError(reading.path, f"{cause} Correct or remove it.")
        if words := (one[2] or "").strip().partition("\t")[0].strip(' ,;"'):
            stamps.append(stamp)
            texts.append(words)
    words = [" ".join(text.casefold().split()) for text in texts]
    if "start recording" in words:
        start = stamps[words.index("start recording")].seconds
        if reading.clock and abs((reading.clock - start + 43200) % 86400 - 43200) > 2:
            warn(
                reading.path,
                "has START RECORDING at another time than the recording; the log's is taken.",
            )
        # With pauses, the clock runs on for longer than the recording.
        onsets = times.place(replace(reading, clock=start, duration=None), stamps, "clock")
    else:
        onsets = times.place(
            replace(reading, duration=None) if "paused" in words else reading,
            stamps,
            "clock" if "paused" in words else None,
        )
    onsets = onsets if reading.gaps else _without_pauses(onsets, words)
    return reading.scoring(
        Mark(t, None, text) for t, text in zip(onsets.tolist(), texts, strict=True)
    )


def _without_pauses(onsets: np.ndarray, words: list[str]) -> np.ndarray:
    """The recording has no samples between PAUSED and RECORDING RESUMED."""
    edges: list[float] = []
    for onset, word in zip(onsets.tolist(), words, strict=True):
        if word in (
            ("recording resumed", "resumed") if len(edges) % 2 else ("paused", "recording paused")
        ):
            edges.append(max([onset, 0, *edges[-1:]]))
    edges = edges[: len(edges) // 2 * 2]
    lost = np.append(0, np.cumsum(np.diff(edges) * (np.arange(len(edges) - 1) % 2 == 0)))
    return onsets - np.interp(onsets, edges, lost) if edges else onsets
