"""Channels whose samples are computed on a device, and stay there from one step to the next."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.recording import resampling
from somnotorch.recording.channel import Channel

_PIECE = 2**17  # samples at a time on a CPU, so that they stay near the core
_SINGLE_PRECISION_STEPS = 2**16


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
    is_exact = torch.get_float32_matmul_precision() == "highest"
    if not is_exact or channel.fault or not channel.step:
        return channel
    largest = np.abs(np.nan_to_num(channel.excerpt())).max()
    if largest > _SINGLE_PRECISION_STEPS * channel.step:
        return channel
    return replace(channel, reader=TensorReader(partial(_as_single, channel)))


def _as_single(channel: Channel, start: int, stop: int) -> Tensor:
    return torch.from_numpy(channel.read(start, stop).astype(np.float32))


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


@dataclass(frozen=True, eq=False)
class Taps:
    """A filter without delay, which also changes the rate by `up` / `down`."""

    values: np.ndarray
    up: int = 1
    down: int = 1

    @functools.cached_property
    def _matrices(self) -> Tensor | None:
        matrix = resampling.block_matrix(self.values, self.up, self.down)
        return None if matrix is None else torch.from_numpy(matrix)

    def read(
        self, source: Channel, mode: str, device: torch.device, start: int, stop: int
    ) -> Tensor:
        """Samples of the result. `source` is extended at its ends in torch's padding `mode`."""
        if len(pieces := resampling.pieces_of(start, stop, self.up / self.down)) > 1:
            return torch.cat([self.read(source, mode, device, *piece) for piece in pieces])
        half, matrices = len(self.values) // 2, self._matrices
        size = (half // (self.up * self.down) + 1) * self.down
        given = size * self.up // self.down  # by a block of `size` samples
        first, last = (start // given - 1) * size, (math.ceil(stop / given) + 1) * size
        values = as_floats(read_tensor(source, max(first, 0), min(last, source.length), device))
        if not len(values):
            return values.new_full((stop - start,), torch.nan)
        if any(lacking := (max(-first, 0), max(last - source.length, 0))):
            near = [min(count, size, len(values) - 1) for count in lacking]
            rest = [count - own for count, own in zip(lacking, near, strict=True)]
            values = pad(pad(values[None], near, mode), rest, "replicate")[0]
        if matrices is None:  # a ratio of large numbers, such as a drifting clock gives
            whole = resampling.polyphase(values.cpu().numpy(), self.values, self.up, self.down)
            return torch.from_numpy(whole[given + start % given :][: stop - start]).to(device)
        blocks, matrices = values.view(-1, size), matrices.to(device, values.dtype)
        reach = half // self.up + 1  # samples into each neighbouring block
        # Asking whether any sample is missing would stall a GPU.
        if device.type != "cpu" or not values.sum().isfinite():
            touched = _product(blocks.isnan().float(), (matrices != 0).float(), reach) > 0
            result = _product(blocks.nan_to_num(), matrices, reach).masked_fill_(touched, torch.nan)
        else:
            result = _product(blocks, matrices, reach)
        return result.view(-1)[start % given :][: stop - start]


def _product(blocks: Tensor, matrix: Tensor, reach: int) -> Tensor:
    """Each block but the outer two, with `reach` samples of its neighbours, times `matrix`."""
    count, size = len(blocks) - 2, blocks.shape[1]
    reach = min(reach, size)
    before, middle, after = matrix.split(size)
    result = blocks.new_empty(count, matrix.shape[1])
    step = _PIECE // size if blocks.is_cpu else count
    for first in range(0, count, step):
        out = result[first : first + step]
        own = blocks[first : first + len(out) + 2]
        torch.mm(own[1:-1], middle, out=out)
        out.addmm_(own[:-2, -reach:], before[-reach:])
        out.addmm_(own[2:, :reach], after[:reach])
    return result
