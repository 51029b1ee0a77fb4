"""A signal that Somnomedics Domino has exported: its settings, and a row for each sample."""

import re
from pathlib import Path

import numpy as np

from somnotorch.formats.fields import to_number
from somnotorch.formats.oximeter import CHANNELS
from somnotorch.formats.stamps import DAY, Stamp, to_stamp, unwrapped
from somnotorch.formats.text import EDGES, Lines
from somnotorch.formats.timed_rows import regular_recording
from somnotorch.recording.naming import load_spellings
from somnotorch.recording.signals import Recording
from somnotorch.runtime.errors import FormatError, warn

_ROW = re.compile(r'(?:(.*:\d\d(?:[.,]\d{3})?)"? *[;,\t] *"?)?([^;\t]*)')


def _split(lines: Lines) -> tuple[dict[str, str], Lines]:
    """The settings by their keys in lower case, and the rows below ``Data:``."""
    settings: dict[str, str] = {}
    for count, (_, text) in enumerate(lines[:30], 1):
        key, _, value = text.strip(EDGES)[:200].partition(":")
        if key.casefold() == "data":
            return settings, lines[count:]
        settings[key.strip().casefold()] = value.strip(EDGES)
    return {}, []


def is_domino_signal(path: Path, lines: Lines) -> bool:
    return {"signal type", "sample rate"} <= set(_split(lines)[0])


def read_domino_signal(path: Path, lines: Lines) -> Recording:
    settings, rows = _split(lines)
    rate = to_number(settings["sample rate"].casefold().removesuffix("hz"))
    if not rate or rate < 1e-3 or not rows:
        raise FormatError(path, "is Domino's, but lacks its rate or its samples. Export it again.")
    if (length := to_number(settings.get("length", ""))) not in (None, len(rows)):
        warn(path, f"holds {len(rows)} samples where its header gives {length:g}; all are read.")

    stamps, values = _samples(path, rows)
    times, start = np.arange(len(rows)) / rate, to_stamp(settings.get("start time", ""))
    if stamps:
        start, times = stamps[0], unwrapped(stamps, DAY / 2) - stamps[0].seconds
    if len(times) < len(rows) or (np.diff(times) < 0).any():
        raise FormatError(path, "has rows whose times are missing or fall. Export it again.")

    label = re.sub(r"(?i)_type$", "", settings["signal type"]) or "signal"
    name = CHANNELS.get(load_spellings().kind(label), (label, settings.get("unit", "")))
    clock = start.seconds % DAY if start else None
    return regular_recording(path, times, 1 / rate, {name: np.array(values)}, clock)


def _samples(path: Path, rows: Lines) -> tuple[list[Stamp], list[float]]:
    """The times of those rows that have one, and the values of all."""
    stamps, values = [], []
    for number, text in rows:
        row = _ROW.fullmatch(text.strip(EDGES)[:100])
        if not row or (value := to_number(row[2])) is None:
            cause = f"line {number} is no row of Domino's: TIME; VALUE."
            raise FormatError(path, f"{cause} Correct or remove it.")
        values.append(value)
        if stamp := to_stamp(row[1] or ""):
            stamps.append(stamp)
    return stamps, values
