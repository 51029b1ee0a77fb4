"""EDF+ annotations: the times of data records, scorings, and writing them."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from somnotorch.formats.edf_header import EdfHeader, read_header
from somnotorch.formats.fields import decode_field
from somnotorch.formats.scorings.reading import Mark, Reading
from somnotorch.recording.limits import MAX_SCORING_BYTES
from somnotorch.recording.scoring import Scoring
from somnotorch.runtime.errors import FormatError, warn
from somnotorch.runtime.files import atomic

_TIMING = re.compile(rb"([+-]\d{1,12}(?:\.\d*)?)(?:\x15(\d{1,12}(?:\.\d*)?)?)?\x14")
_DAY = 86400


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
    path, clock = reading.path, reading.clock
    header = read_header(path)
    signals = [signal for signal in header.signals if signal.is_annotation]
    if sum(s.samples for s in signals) * header.width * header.records > MAX_SCORING_BYTES:
        raise FormatError(path, "has over 256 MB of annotations, which is the limit.")
    origin = float(record_onsets(header, 1)[0])
    if len(signals) == len(header.signals) and not 0 <= origin < 1:
        origin = 0.0  # without signals, only a start's fraction of a second is stated there
    if clock is not None and header.clock is not None:
        origin = _origin(path, header.clock, clock)
    rows = (row for signal in signals for row in header.read(signal, 0, header.records))
    marks = _annotations(path, (row.tobytes() for row in rows))
    return reading.scoring(Mark(onset - origin, span, text) for onset, span, text in marks)


def _origin(path: Path, own: float, recording: float) -> float:
    """The recording's start on the annotations' time axis."""
    origin = (recording - own + _DAY / 2) % _DAY - _DAY / 2
    if abs(origin) < 1:
        return origin
    if own == 0 or recording == 0:  # what anonymisers and annotation writers put for "unknown"
        warn(path, "it or its recording starts at 00:00:00; the two are taken to start together.")
        return 0.0
    warn(path, f"starts {-origin:g} s after its recording, and is moved by as much.")
    return origin


def _annotations(path: Path, rows: Iterable[bytes]) -> Iterator[tuple[float, float | None, str]]:
    damaged = 0
    for row in rows:
        for entry in filter(None, row.rstrip(b"\0").split(b"\0")):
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
