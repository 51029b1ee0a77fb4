"""Signals of EDF, EDF+, BDF and BDF+ files.

They are decoded here, to the values that edfio gives. edfio loads a BDF file whole and stops at
flaws that lie in other signals, and handing it one stretch at a time takes twice as long.
"""

import itertools
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from somnotorch.formats.edf_annotations import record_onsets
from somnotorch.formats.edf_header import EdfHeader, SignalHeader, read_header
from somnotorch.recording.channel import Channel
from somnotorch.recording.digits import DigitReader
from somnotorch.recording.limits import check_size
from somnotorch.recording.signals import Recording
from somnotorch.runtime.errors import FormatError, counted, warn

NOT_A_RECORDING = (
    "is a scoring or hypnogram, not a recording: it holds no signal. Pass the recording that it "
    "belongs to, or look at it with somnotorch inspect --scoring FILE."
)
_JITTER = 1e-3  # seconds by which time stamps may differ from a continuous recording's


@dataclass(frozen=True)
class _Run:
    """Data records `first` to `last`, which follow each other without a gap from `onset`."""

    first: int
    last: int
    onset: float
    end: float


def read_edf(path: Path) -> Recording:
    header = read_header(path)
    signals = [signal for signal in header.signals if not signal.is_annotation]
    if all(signal.is_checksum for signal in signals):
        raise FormatError(path, NOT_A_RECORDING)
    if header.record_seconds == 0:
        raise FormatError(path, "has signals, but data records of 0 s. Repair its header.")
    runs, origin = _runs(header)
    gaps = [(before.end, after.onset) for before, after in itertools.pairwise(runs)]
    if gaps:
        seconds = sum(end - start for start, end in gaps)
        warn(
            path,
            f"has {counted(len(gaps), 'gap')}, {seconds:g} s in all, with no label or prediction.",
        )
    channels = [_channel(header, signal, runs) for signal in signals]
    clock = None if header.clock is None else header.clock + origin
    return Recording(path.stem, channels, files=[path], gaps=gaps, clock=clock, day=header.day)


def _runs(header: EdfHeader) -> tuple[list[_Run], float]:
    """The continuous stretches, and the time of the first sample after the header's start."""
    seconds = header.record_seconds
    stamps = record_onsets(header, header.records if header.discontinuous else 1)
    onsets = stamps - stamps[0]
    slack = np.diff(onsets) - seconds
    if (slack < -_JITTER).any():
        cause = f"has data records that overlap, at {onsets[1:][slack.argmin()]:g} s."
        raise FormatError(header.path, f"{cause} Export it again.")
    edges = [0, *(np.flatnonzero(slack > _JITTER) + 1).tolist(), header.records]
    runs = [
        _Run(first, last, float(onsets[first]), float(onsets[first] + (last - first) * seconds))
        for first, last in itertools.pairwise(edges)
    ]
    check_size(header.path, seconds=runs[-1].end)
    return runs, float(stamps[0])


def _channel(header: EdfHeader, signal: SignalHeader, runs: list[_Run]) -> Channel:
    rate = max(signal.samples, 1) / header.record_seconds
    check_size(header.path, rate=rate)
    fault = None
    if signal.samples == 0:
        fault = "it has no samples."
    elif signal.step is None:
        fault = f"its ranges ({', '.join(signal.ranges)}) give no scale. Repair the header."
    if fault:
        warn(header.path, f"{signal.label} cannot be read: {fault}")
    starts = [round(run.onset * rate) for run in runs]
    reader = _SignalReader(header, signal, runs, starts)
    length = starts[-1] + (runs[-1].last - runs[-1].first) * signal.samples
    return Channel(signal.label, rate, length, signal.unit, reader, step=signal.step, fault=fault)


@dataclass(frozen=True)
class _SignalReader(DigitReader):
    header: EdfHeader
    signal: SignalHeader
    runs: list[_Run]
    starts: list[int]

    def digits(self, start: int, stop: int) -> np.ndarray:
        if stop <= self.runs[0].last * self.signal.samples:  # before any gap
            return self._in_run(self.runs[0], start, stop)
        digits = np.full(stop - start, np.nan)
        for run, origin in zip(self.runs, self.starts, strict=True):
            first = max(start, origin)
            last = min(stop, origin + (run.last - run.first) * self.signal.samples)
            if first < last:
                own = self._in_run(run, first - origin, last - origin)
                digits[first - start : last - start] = own
        return digits

    def convert(self, values: np.ndarray) -> None:
        low, high, digital_low, digital_high = map(float, self.signal.ranges)
        gain = (high - low) / (digital_high - digital_low)
        values += high / gain - digital_high
        values *= gain

    def _in_run(self, run: _Run, start: int, stop: int) -> np.ndarray:
        """The digits from `start` to `stop`, which count from the run's first sample."""
        samples = self.signal.samples
        first, last = run.first + start // samples, run.first + math.ceil(stop / samples)
        data = self.header.read(self.signal, first, last).reshape(-1)
        digits = data.view("<i2") if self.header.width == 2 else _from_24_bits(data)
        return digits[start % samples :][: stop - start]


def _from_24_bits(data: np.ndarray) -> np.ndarray:
    """With a zero byte below it, a sample is 256 times its value, sign included."""
    digits = np.pad(data.reshape(-1, 3), ((0, 0), (1, 0))).view("<i4")[:, 0]
    digits >>= 8
    return digits
