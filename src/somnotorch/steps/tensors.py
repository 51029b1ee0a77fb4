"""Channels whose samples are computed on a device, and stay there from one step to the next."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.features.filters import sliding_product
from somnotorch.recording import resampling
from somnotorch.recording.channel import Channel, DigitReader
from somnotorch.runtime.devices import CPU

_SINGLE_PRECISION_STEPS = 2**16
_LONGEST_BLOCK = 640  # samples; beyond it, the products multiply mostly zeros


@dataclass(frozen=True)
class TensorReader:
    """A channel's reader. `read_tensor` takes what `compute` gives as it is."""

    compute: Callable[[int, int], Tensor]

    def __call__(self, start: int, stop: int) -> np.ndarray:
        return self.compute(start, stop).to("cpu", torch.float64, copy=True).numpy()


def read_tensor(channel: Channel, start: int, stop: int, device: torch.device) -> Tensor:
    """`Channel.read` on `device`. The result may be the channel's own, so never write to it."""
    first, last = max(start, 0), min(stop, channel.length)
    if first >= last or channel.fault or not isinstance(channel.reader, TensorReader):
        return torch.from_numpy(np.require(channel.read(start, stop), None, ["C", "W"])).to(device)
    values = channel.reader.compute(first, last).to(device)
    lacking = (first - start, stop - last)
    return pad(as_floats(values), lacking, value=torch.nan) if any(lacking) else values


def as_floats(values: Tensor) -> Tensor:
    """In double precision, unless an earlier step has chosen single precision."""
    return values if values.dtype == torch.float32 else values.double()


def in_single_precision(channel: Channel) -> Channel:
    """The channel as float32, if that rounds far less than its file has, and else as it is.

    Filters and scaling then take half the time. That holds for 16 bits a sample, but not for a
    DC-coupled signal of 24 bits, whose offset would drown its detail.
    """
    if channel.fault or not channel.step:
        return channel
    largest = np.abs(np.nan_to_num(channel.excerpt())).max()
    if largest > _SINGLE_PRECISION_STEPS * channel.step:
        return channel
    return replace(channel, reader=TensorReader(partial(_as_single, channel)))


def _as_single(channel: Channel, start: int, stop: int) -> Tensor:
    if isinstance(channel.reader, DigitReader):
        return torch.from_numpy(channel.reader(start, stop, np.float32))
    return torch.from_numpy(channel.read(start, stop).astype(np.float32))


def decoded(channel: Channel) -> Channel:
    """The channel with all its samples in a tensor, which processes can share without a copy."""
    if channel.fault:
        return channel
    if isinstance(channel.reader, DigitReader):
        digits = np.require(channel.reader.digits(0, channel.length), None, ["C", "W"])
        if digits.dtype == np.int16:  # a quarter of the bytes
            return replace(channel, reader=_HeldDigits(torch.from_numpy(digits), channel.reader))
    return held_in(channel, read_tensor(channel, 0, channel.length, CPU))


@dataclass(frozen=True)
class _HeldDigits(DigitReader):
    """The 16-bit digits that `source` has read."""

    values: Tensor
    source: DigitReader

    def digits(self, start: int, stop: int) -> np.ndarray:
        return self.values[start:stop].numpy()

    def convert(self, values: np.ndarray) -> None:
        self.source.convert(values)


def on_device(channel: Channel, device: torch.device) -> Channel:
    """Move a `decoded` channel's digits to a GPU, which then converts them by a table."""
    reader = channel.reader
    if device.type == "cpu" or not isinstance(reader, _HeldDigits):
        return channel
    table = np.arange(-(2**15), 2**15, dtype=np.float64)
    reader.convert(table)
    look_up = partial(_looked_up, torch.from_numpy(table).to(device), reader.values.to(device))
    return replace(channel, reader=TensorReader(look_up))


def _looked_up(table: Tensor, digits: Tensor, start: int, stop: int) -> Tensor:
    return table[digits[start:stop].int() + 2**15]


def held_in(channel: Channel, values: Tensor) -> Channel:
    """The channel with other samples, which stay where they are."""
    return replace(channel, reader=TensorReader(partial(_part, values)))


def _part(values: Tensor, start: int, stop: int) -> Tensor:
    return values[start:stop]


@dataclass(frozen=True)
class _RowReader(TensorReader):
    """Reads the row `number` of `matrix`."""

    matrix: Tensor
    number: int


def rows_as_channels(matrix: Tensor, rate: float) -> list[Channel]:
    """A nameless channel for each row of `matrix`, which stays on its device."""
    readers = [_RowReader(partial(_part, row), matrix, k) for k, row in enumerate(matrix)]
    return [Channel("", rate, matrix.shape[1], "", reader) for reader in readers]


def common_matrix(channels: Sequence[Channel]) -> Tensor | None:
    """The matrix whose rows these channels are, so that they can all be read in one operation."""
    first = channels[0].reader
    if not isinstance(first, _RowReader) or len(channels) != len(first.matrix):
        return None
    for number, channel in enumerate(channels):
        reader = channel.reader
        is_row = isinstance(reader, _RowReader) and reader.matrix is first.matrix
        is_whole = channel.length == first.matrix.shape[1] and not channel.fault
        if not (is_row and is_whole and reader.number == number):  # type: ignore[attr-defined]
            return None
    return first.matrix


def at_rate(channel: Channel, rate: float, device: torch.device) -> Channel:
    """`Channel.at_rate`, computed on `device`."""
    ratio, result = rate / channel.rate, channel.at_rate(rate)
    up, down = resampling.whole_ratio(ratio)
    if up == down or channel.kind == "spo2":
        return result
    taps = Taps(resampling.low_pass(up, down), up, down)
    return replace(result, reader=TensorReader(partial(taps.read, channel, "replicate", device)))


def block_size(taps: np.ndarray, up: int, down: int) -> int:
    """The fewest samples that give whole results, and whose filters reach only the next blocks."""
    half = len(taps) // 2
    return max(math.ceil(half / (up * down)), 1) * down


def block_matrix(taps: np.ndarray, up: int, down: int) -> np.ndarray | None:
    """Maps three blocks of samples to the middle one's result; None if they would be too long."""
    half, size = len(taps) // 2, block_size(taps, up, down)
    if size > _LONGEST_BLOCK:
        return None
    lags = np.arange(size * up // down) * down - np.arange(-size, 2 * size)[:, None] * up
    return np.where(np.abs(lags) <= half, up * taps.take(lags + half, mode="clip"), 0)


@dataclass(frozen=True, eq=False)
class Taps:
    """A filter without delay, which also changes the rate by `up` / `down`."""

    values: np.ndarray
    up: int = 1
    down: int = 1

    @functools.cached_property
    def _matrix(self) -> Tensor | None:
        matrix = block_matrix(self.values, self.up, self.down)
        return None if matrix is None else torch.from_numpy(matrix)

    def read(
        self,
        source: Channel,
        mode: Literal["reflect", "replicate"],
        device: torch.device,
        start: int,
        stop: int,
    ) -> Tensor:
        """Samples of the result. `mode` is ``reflect`` or ``replicate``, for `source`'s ends."""
        if len(pieces := resampling.pieces_of(start, stop, self.up / self.down)) > 1:
            return torch.cat([self.read(source, mode, device, *piece) for piece in pieces])
        size = block_size(self.values, self.up, self.down)
        given = size * self.up // self.down  # by a block of `size` samples
        first, last = (start // given - 1) * size, (math.ceil(stop / given) + 1) * size
        values = as_floats(read_tensor(source, max(first, 0), min(last, source.length), device))
        if not len(values):
            return values.new_full((stop - start,), torch.nan)
        if first < 0 or last > source.length:
            reflected = min(size, len(values) - 1) if mode == "reflect" else 0
            values = _extended(values, max(-first, 0), max(last - source.length, 0), reflected)
        if self._matrix is None:  # a ratio of large numbers, such as a drifting clock gives
            whole = resampling.polyphase(values.cpu().numpy(), self.values, self.up, self.down)
            return torch.from_numpy(whole[given + start % given :][: stop - start]).to(device)
        result = _filtered(values, self._matrix.to(device, values.dtype), size)
        return result.reshape(-1)[start % given :][: stop - start]


def _extended(values: Tensor, before: int, after: int, reflected: int) -> Tensor:
    """Beyond each end come `reflected` samples in mirror order, and the last of them is repeated.

    torch's own padding would take longer than the filter.
    """
    distances = torch.arange(1, max(before, after) + 1, device=values.device).clamp(max=reflected)
    head, tail = values[distances[:before].flip(0)], values[-1 - distances[:after]]
    return torch.cat([head, values, tail])


def _filtered(values: Tensor, matrix: Tensor, size: int) -> Tensor:
    """The result of each block but the outer two. A missing sample spoils only what it touches."""
    if values.is_cpu and values.sum().isfinite():  # asking would stall a GPU
        return sliding_product(values, matrix, size)
    touched = sliding_product(values.isnan().float(), (matrix != 0).float(), size) > 0
    return sliding_product(values.nan_to_num(), matrix, size).masked_fill_(touched, torch.nan)
