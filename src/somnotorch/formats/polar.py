"""Polar's ``.hrm``: sections in brackets, with intervals or a heart rate under ``[HRData]``."""

import re
from pathlib import Path

import numpy as np

from somnotorch.formats import beat_times
from somnotorch.formats.fields import to_clock, to_number
from somnotorch.formats.intervals import checked_values
from somnotorch.formats.oximeter import CHANNELS
from somnotorch.formats.text import EDGES, Lines
from somnotorch.formats.timed_rows import regular_recording
from somnotorch.recording.signals import Recording
from somnotorch.runtime.errors import FormatError

#: In place of the seconds between two heart rates, this says that the data are intervals in ms.
_INTERVALS = 238


def is_polar(path: Path, lines: Lines) -> bool:
    return any(text.strip(EDGES).casefold() == "[params]" for _, text in lines[:10])


def read_polar(path: Path, lines: Lines) -> Recording:
    sections: dict[str, Lines] = {}
    section: Lines = []
    for number, text in lines:
        if title := re.fullmatch(r"\[([\w-]+)\]", text := text.strip(EDGES)):
            section = sections.setdefault(title[1].casefold(), [])
        else:
            section.append((number, text))
    pairs = [text.partition("=") for _, text in sections.get("params", [])]
    settings = {key.strip().casefold(): value.strip() for key, _, value in pairs}
    step, clock = to_number(settings.get("interval", "")), to_clock(settings.get("starttime", ""))
    table = [(n, [to_number(text.split()[0])]) for n, text in sections.get("hrdata", []) if text]
    if step == _INTERVALS:
        values, unit = checked_values(path, table)
        return beat_times.beats_recording(path, beat_times.in_turn(values[:, 0] * unit), clock)
    rates = [cells[0] for _, cells in table]
    if step is None or not 1 <= step <= 60 or len(rates) < 2 or None in rates:
        cause = "is Polar's, but has neither intervals (Interval=238) nor a heart rate in [HRData]."
        raise FormatError(path, f"{cause} Export it again.")
    columns = {CHANNELS["pulse"]: np.array(rates, float)}
    return regular_recording(path, np.arange(len(rates)) * step, step, columns, clock)
