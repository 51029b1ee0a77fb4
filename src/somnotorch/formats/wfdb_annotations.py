"""WFDB annotation files: beats, ``.st``, ``.apn`` and the Challenge's ``.arousal``.

They are parsed here because ``wfdb.rdann`` never returns on an unknown ``## `` note.
"""

import re
import struct
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from somnotorch.errors import FormatError, counted, warn
from somnotorch.formats.scorings.builder import Mark, Reading
from somnotorch.formats.scorings.vocabulary import CODINGS
from somnotorch.formats.text import decode_field, read_bytes
from somnotorch.formats.wfdb import read_header
from somnotorch.recording.scoring import Resolution, Scoring
from somnotorch.runtime.files import atomic

_NORMAL, _APNEA, _NOTE, _SKIP, _CHANNEL, _AUX = 1, 8, 22, 59, 62, 63
_BEAT_CODES = [*range(1, 14), 25, 30, 34, 35, 38, 41]
_ST_EVENTS: dict[str, tuple[str, ...]] = dict.fromkeys(["H", "OA", "CA"], ("apnea",))
_ST_EVENTS |= dict.fromkeys(["HA", "X", "CAA"], ("apnea", "arousal"))
_ST_EVENTS |= {"A": ("arousal",), "LA": ("arousal",), "L": ("limb movement",), "MT": ("artefact",)}


@dataclass(frozen=True)
class Annotations:
    """A WFDB annotation file: each annotation's sample at `rate` Hz, its code and its note."""

    samples: list[int]
    codes: list[int]
    notes: list[str]
    rate: float


def read_annotations(path: Path, default_rate: float | None = None) -> Annotations:
    data = read_bytes(path)
    words = np.frombuffer(data, "<u2", len(data) // 2).tolist()
    samples: list[int] = []
    codes: list[int] = []
    notes: list[str] = []
    time = position = 0
    while position < len(words) and words[position]:
        code, value = divmod(words[position], 1024)
        position += 1
        if code == _SKIP:
            high, low = [*words[position : position + 2], 0, 0][:2]
            time += (high << 16 | low) - (2**32 if high >> 15 else 0)
            position += 2
        elif code == _AUX:
            if notes:
                notes[-1] = decode_field(data[2 * position :][: value % 256]).strip("\0 ")
            position += (value % 256 + 1) // 2
        elif code < _SKIP:
            time += value
            samples.append(time)
            codes.append(code)
            notes.append("")
    if position >= len(words) or any(words[position:]):
        cause = "is cut short, or is not a WFDB annotation file. Copy or download it again."
        raise FormatError(path, cause)
    return Annotations(samples, codes, notes, _rate(path, notes, default_rate))


def _rate(path: Path, notes: list[str], default: float | None) -> float:
    stated = re.fullmatch(
        r"## time resolution: ([1-9]\d{0,6}(?:\.\d*)?)", notes[0] if notes else ""
    )
    if stated:
        return float(stated[1])
    if default is None or path.with_suffix(".hea").is_file():
        return read_header(path.with_suffix(".hea")).rate
    return default


def write_annotations(
    path: Path, marks: list[tuple[int, str, int]], rate: int | None = None
) -> None:
    """Write (sample, note, channel) marks in order. One without a note is a normal beat."""
    data, time, current = bytearray(), 0, 0
    for sample, note, channel in ([(0, f"## time resolution: {rate}", 0)] if rate else []) + marks:
        step, time = sample - time, sample
        if step > 1023:
            data += struct.pack("<3H", _SKIP << 10, *divmod(step, 2**16))
            step = 0
        data += struct.pack("<H", (_NOTE if note else _NORMAL) << 10 | step)
        if channel != current:
            data += struct.pack("<H", _CHANNEL << 10 | (current := channel))
        if note:
            data += struct.pack("<H", _AUX << 10 | len(note)) + note.encode() + bytes(len(note) % 2)
    with atomic(path) as scratch:
        scratch.write_bytes(data + bytes(2))


def read_beats(path: Path) -> np.ndarray:
    """The times of the heartbeats, in seconds."""
    annotations = read_annotations(path)
    return (
        np.unique(np.array(annotations.samples, float)[np.isin(annotations.codes, _BEAT_CODES)])
        / annotations.rate
    )


def read_st(reading: Reading) -> Scoring:
    """Stages and events of slpdb. Its events have no times of their own, and fill their epoch."""
    annotations, marks = read_annotations(reading.path, 250), []
    for sample, note in zip(annotations.samples, annotations.notes, strict=True):
        if note.split() and not note.startswith("##"):
            onset, (stage, *codes) = sample / annotations.rate // 30 * 30, note.split()
            marks.append(Mark(onset, 30.0, stage, True))
            marks += [Mark(onset, 30.0, code, False, _ST_EVENTS.get(code, ())) for code in codes]
    return replace(reading, coding=CODINGS["nsrr"]).scoring(marks)


def read_apn(reading: Reading) -> Scoring:
    """Apnea-ECG's labels: one every minute, A for apnea or hypopnea and else N.

    PhysioNet's corrected description says that A marks an event in progress at that moment. So each
    label stands for the minute around it, and not for the minute after it.
    """
    path, annotations = reading.path, read_annotations(reading.path, 100)
    pairs = zip(annotations.samples, annotations.codes, strict=True)
    codes = [
        (round(sample / annotations.rate / 60), code)
        for sample, code in pairs
        if code not in (0, _NOTE)
    ]
    minutes = [minute for minute, _ in codes]
    regular = codes and minutes == list(range(minutes[0], minutes[0] + len(codes)))
    if not regular or {code for _, code in codes} - {_NORMAL, _APNEA}:
        raise FormatError(path, "does not hold one A or N for every minute. Download it again.")
    spans = [(max(60.0 * minute - 30, 0.0), 60.0 * minute + 30) for minute in minutes]
    marks = [
        Mark(start, end - start, "A", False, ("apnea",))
        for (start, end), (_, code) in zip(spans, codes, strict=True)
        if code == _APNEA
    ]
    return replace(
        reading.scoring(marks),
        examined={"apnea": (spans[0][0], spans[-1][1])},
        resolution=Resolution(60, lead=30),
        notes=(
            f"{path.name} marks minutes with apnea, so its count is of minutes and not of events.",
        ),
    )


def read_arousal_events(reading: Reading) -> Scoring:
    """Stages and events of the Challenge. The last stage lasts to the end of the recording."""
    annotations = read_annotations(reading.path, 200)
    times = [sample / annotations.rate for sample in annotations.samples]
    changes, marks, unpaired = [], [], 0
    opened: dict[str, list[float]] = {}
    for time, note in zip(times, annotations.notes, strict=True):
        if note.startswith("("):
            opened.setdefault(note[1:], []).append(time)
        elif note.endswith(")") and opened.get(name := note[:-1]):
            onset = opened[name].pop(0)
            marks.append(Mark(onset, time - onset, name, False))
        elif note.endswith(")"):
            unpaired += 1
        elif note and not note.startswith("##"):
            changes.append(Mark(time, None, note, True))
    if unpaired := unpaired + sum(map(len, opened.values())):
        warn(reading.path, f"has {counted(unpaired, 'event')} without a start or an end: left out.")
    reading = replace(reading, duration=reading.duration or max(times, default=0) + 30)
    return replace(reading.scoring([*marks, *changes], on_change=True), complete=True)


#: The readers of scorings, by their files' endings.
SCORINGS = {".st": read_st, ".apn": read_apn, ".arousal": read_arousal_events}
