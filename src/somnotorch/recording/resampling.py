"""Reading a signal at another rate, any stretch of it, with the same result as in one piece."""

import functools
from collections.abc import Callable
from fractions import Fraction

import numpy as np

#: Gives the samples from `start` to `stop`, both inside the signal.
Reader = Callable[[int, int], np.ndarray]

_ZERO_CROSSINGS = 16
_LONGEST_READ = 2**22  # samples of the source


class SparseReader:
    """A reader that can give single samples, and so spares those that resampling would skip."""

    def at(self, index: np.ndarray) -> np.ndarray:
        """The samples at ascending positions."""
        raise NotImplementedError

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return self.at(np.arange(start, stop))


def pieces_of(start: int, stop: int, ratio: float) -> list[tuple[int, int]]:
    """Cut a read at `ratio` times the source's rate, so that no piece needs much of the source."""
    length = max(1, int(_LONGEST_READ * min(ratio, 1)))
    if ratio >= 1 or stop - start <= length:
        return [(start, stop)]
    return [(first, min(first + length, stop)) for first in range(start, stop, length)]


def read_in_pieces(read: Reader, ratio: float, start: int, stop: int) -> np.ndarray:
    parts = [read(first, last) for first, last in pieces_of(start, stop, ratio)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def read_held(read: Reader, length: int, ratio: float, start: int, stop: int) -> np.ndarray:
    """Resample by holding values, which is how oximeters' steps are stored."""
    index = np.minimum((np.arange(start, stop) / ratio + 1e-9).astype(np.int64), length - 1)
    return read_at(read, index)


def read_at(read: Reader, index: np.ndarray) -> np.ndarray:
    """The samples at ascending positions."""
    if isinstance(read, SparseReader):
        return read.at(index)
    return read(int(index[0]), int(index[-1]) + 1)[index - index[0]]


def read_resampled(read: Reader, length: int, ratio: float, start: int, stop: int) -> np.ndarray:
    """Resample to `ratio` times the rate, through a polyphase anti-aliasing filter."""
    up, down = whole_ratio(ratio)
    margin = _ZERO_CROSSINGS * max(up, down) // up + 2
    first = max(0, (start * down // up - margin) // down) * down
    last = min(length, stop * down // up + margin)
    # Edge values are repeated by hand: SciPy's own padding modes spread a NaN at the edge.
    pad = -(-margin // down) * down
    values = np.pad(read(first, last), pad, mode="edge")
    offset = start - (first - pad) * up // down
    if up != down:
        values = polyphase(values, low_pass(up, down), up, down)
    return values[offset : offset + stop - start]


def whole_ratio(ratio: float) -> tuple[int, int]:
    return Fraction(ratio).limit_denominator(50_000).as_integer_ratio()


def polyphase(values: np.ndarray, taps: np.ndarray, up: int = 1, down: int = 1) -> np.ndarray:
    """Filter with `taps` without delay, and change the rate by `up` / `down`."""
    from scipy.signal import resample_poly

    if up == down:  # for which resample_poly would not filter
        half = len(taps) // 2
        return np.convolve(values, taps)[half : half + len(values)]
    return resample_poly(values, up, down, window=taps)


@functools.lru_cache(maxsize=16)
def low_pass(up: int, down: int) -> np.ndarray:
    from scipy.signal import firwin

    widest = max(up, down)
    taps = firwin(2 * _ZERO_CROSSINGS * widest + 1, 1 / widest, window=("kaiser", 7.0))
    # With equal gain in every phase, a large offset does not turn into ripple.
    phase = np.arange(len(taps)) % up
    return taps / (up * np.bincount(phase, taps))[phase]
