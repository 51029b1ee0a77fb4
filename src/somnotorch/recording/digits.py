"""Reading a signal that its file stores as whole numbers."""

from dataclasses import dataclass

import numpy as np

from somnotorch.recording.resampling import SparseReader


class DigitReader(SparseReader):
    """A channel's reader that also gives the stored numbers, which are much quicker to get.

    A subclass gives `digits` and `convert`.
    """

    def digits(self, start: int, stop: int) -> np.ndarray:
        """The stored numbers: integers, or floats with NaN if some are missing."""
        raise NotImplementedError

    def convert(self, values: np.ndarray) -> None:
        """Turn digits, given as floats, into physical values in place."""
        raise NotImplementedError

    def __call__(self, start: int, stop: int, dtype: type = np.float64) -> np.ndarray:
        return self._converted(self.digits(start, stop), dtype)

    def at(self, index: np.ndarray) -> np.ndarray:
        digits = self.digits(int(index[0]), int(index[-1]) + 1)
        return self._converted(digits[index - index[0]], np.float64)

    def _converted(self, digits: np.ndarray, dtype: type) -> np.ndarray:
        # Single precision cannot hold every digit of more than 16 bits.
        values = digits.astype(np.result_type(digits, dtype), copy=False)
        self.convert(values)
        return values.astype(dtype, copy=False)


@dataclass(frozen=True)
class ScaledDigits(DigitReader):
    """The same digits in another unit."""

    reader: DigitReader
    factor: float

    def digits(self, start: int, stop: int) -> np.ndarray:
        return self.reader.digits(start, stop)

    def convert(self, values: np.ndarray) -> None:
        self.reader.convert(values)
        values *= self.factor
