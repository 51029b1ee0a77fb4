"""EDF+ annotations: the times of data records, scorings, and writing them."""

import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from somnotorch.formats.edf_header import EdfHeader, read_header
from somnotorch.formats.fields import decode_field
from somnotorch.formats.scorings.reading import Mark, Reading
from somnotorch.recording.limits import MAX_MARKS, MAX_SCORING_BYTES
from somnotorch.recording.scoring import Scoring
from somnotorch.runtime.errors import FormatError, warn
from somnotorch.runtime.files import atomic

_TIMING = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?)?)?\x14")


def record_onsets(header: EdfHeader, count: int) -> np.ndarray:
    """When the first `count` data records start, in seconds after the header's start time."""
    signal = next((s for s in header.signals if s.is_annotation), None)
    rows = np.empty((0, 0)) if signal is None else header.read(signal, 0, count)
    stamps = [_TIMING.match(row.tobytes()) for row in rows]
    if stamps and all(stamps):
        return np.array([float(stamp[1]) for stamp in stamps if stamp])
    if header.discontinuous:
        cause = "is discontinuous, but not all its data records say when they start."
        raise FormatError(header.path, f"{cause} Export it again.")
    return np.arange(count) * header.record_seconds


def read_edf_scoring(reading: Reading) -> Scoring:
    """The annotations of a file, which may be the recording itself."""
    path = reading.path
    header = read_header(path)
    signals = [signal for signal in header.signals if signal.is_annotation]
    if sum(s.samples for s in signals) * header.width * header.records > MAX_SCORING_BYTES:
        raise FormatError(path, "has over 256 MB of annotations, which is the limit.")
    is_resmed = "SRN=" in header.equipment and any(s.is_checksum for s in header.signals)
    origin = _origin(reading, header, is_resmed)
    rows = (row for signal in signals for row in header.read(signal, 0, header.records))
    marks = [
        Mark(onset - origin, span, text)
        for onset, span, text in islice(_annotations(path, rows), MAX_MARKS + 1)
    ]
    if is_resmed:  # which stamps an event when it is over
        marks = [mark._replace(onset=mark.onset - (mark.duration or 0)) for mark in marks]
    return reading.scoring(marks, lists_events=is_resmed)


def _origin(reading: Reading, header: EdfHeader, is_resmed: bool) -> float:
    """The recording's start on the annotations' time axis."""
    origin = float(record_onsets(header, 1)[0])
    if reading.clock is not None and header.clock is not None:
        # A CPAP's file of events always starts some seconds before its signals.
        return reading.seconds_before_recording(header.clock, is_expected=is_resmed)
    if all(signal.is_annotation for signal in header.signals) and not 0 <= origin < 1:
        return 0.0  # without signals, only a start's fraction of a second is stated there
    return origin


def _annotations(
    path: Path, rows: Iterable[np.ndarray]
) -> Iterator[tuple[float, float | None, str]]:
    damaged = 0
    for row in rows:
        for entry in filter(None, row.tobytes().rstrip(b"\0").split(b"\0")):
            if not (timing := _TIMING.match(entry)):
                damaged += 1
                continue
            for text in filter(None, entry[timing.end() :].split(b"\x14")):
                duration = float(timing[2]) if timing[2] else None
                yield float(timing[1]), duration, decode_field(text).split("@@")[0].strip()
    if damaged:
        warn(path, f"{damaged} annotations are damaged, and are left out.")


def write_annotations(
    path: Path, annotations: Iterable[tuple[float, float | None, str]], clock: float | None = None
) -> None:
    """Write an EDF+ file of annotations alone, with no patient and no date."""
    import datetime

    import edfio

    start = datetime.datetime.min + datetime.timedelta(seconds=clock or 0)
    marks = [edfio.EdfAnnotation(*annotation) for annotation in annotations]
    with atomic(path) as scratch:
        edfio.Edf([], annotations=marks, starttime=start.time()).write(scratch)
