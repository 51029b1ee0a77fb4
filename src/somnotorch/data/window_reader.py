"""Reading a night's windows from its channels or from the cache, and filling missing samples."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.cache.store import Entry
from somnotorch.data.windows import Grid
from somnotorch.recording.channel import Channel
from somnotorch.runtime.devices import CPU, float64_device, no_autocast
from somnotorch.runtime.parallel import map_on_cores
from somnotorch.steps.tensors import common_matrix, read_tensor

#: About how many values are read, predicted or turned into features at a time.
BATCH_VALUES = 2**22
#: A GPU computes features of one value for each so many bytes of its memory, up to this many.
_GPU_BYTES_PER_VALUE, _MAX_GPU_VALUES = 256, 2**26
#: Packed channels are computed in many small operations, which cost less over a longer stretch.
_PACKED_VALUES = 2**24
_WORTH_THREADS = 2**18  # values; for fewer, starting the threads takes longer than they save
_LARGEST_HALF = torch.finfo(torch.float16).max


def feature_values(device: torch.device) -> int:
    """How many values are turned into features at a time. Small batches would leave a GPU idle."""
    if device.type != "cuda":
        return BATCH_VALUES
    memory = torch.cuda.get_device_properties(device).total_memory
    return max(BATCH_VALUES, min(memory // _GPU_BYTES_PER_VALUE, _MAX_GPU_VALUES))


class _LatestRead:
    """Remembers the columns that were read last, so that the next read can reuse them.

    A read goes on to at least `ahead` columns, for the sake of those that follow it.
    """

    def __init__(self, ahead: int) -> None:
        self.ahead = ahead
        self._start = 0
        self._columns: Tensor | None = None

    def keep(self, start: int, columns: Tensor) -> None:
        self._start, self._columns = start, columns

    def find(self, start: int, stop: int) -> Tensor | None:
        """The columns from `start` to `stop`, if they are all known."""
        if self._columns is None or start < self._start:
            return None
        known = self._columns[:, start - self._start : stop - self._start]
        return known if known.shape[1] == stop - start else None

    def copy_into(self, start: int, columns: Tensor) -> int:
        """Fill the beginning of `columns` with what is known. Returns how many that is."""
        if self._columns is None or start < self._start:
            return 0
        overlap = self._columns[:, start - self._start :][:, : columns.shape[1]]
        columns[:, : overlap.shape[1]] = overlap
        return overlap.shape[1]


@dataclass(frozen=True)
class WindowReader:
    """Where a night's windows come from: its `channels`, cached `rows`, or cached `features`.

    A window usually has a row for each channel and a column for each sample. Channels at different
    rates are *packed* instead: a column is a second, and a channel's rows take its samples in turn.

    Attributes
    ----------
    rate : float
        The columns in a second.
    rows_per_channel : list of int
        Empty unless the windows are packed.
    hidden : list of int
        Rows that are read as missing.
    device : torch.device
        Where the channels are put together.
    in_threads : bool
        Whether several channels may be read at once.
    """

    grid: Grid
    rate: float
    channels: Sequence[Channel] = ()
    rows: Entry | None = None
    features: Entry | None = None
    rows_per_channel: Sequence[int] = ()
    hidden: Sequence[int] = ()
    device: torch.device = CPU
    latest: _LatestRead | None = None
    in_threads: bool = False

    @property
    def height(self) -> int:
        """The rows of a window."""
        if self.rows:
            return self.rows.shape[1]
        return sum(self.rows_per_channel) or len(self.channels)

    def for_reading_in_order(self, *, ahead: bool = False) -> "WindowReader":
        """A copy that does not compute twice what consecutive reads have in common.

        If all windows are to be read, it pays to compute packed channels `ahead` of them.
        """
        columns = self._packed_columns if ahead and self.rows_per_channel else 0
        return replace(self, latest=_LatestRead(columns))

    @property
    def _packed_columns(self) -> int:
        return _PACKED_VALUES // self.height

    @property
    def _length(self) -> int:
        """The columns that the channels have."""
        first_height = self.rows_per_channel[0] if self.rows_per_channel else 1
        return -(-self.channels[0].length // first_height)

    def read(self, indices: np.ndarray, seconds: float = 0) -> np.ndarray:
        """Features if they are cached, or else windows ``(B, C, T)``, NaN-padded to `seconds`."""
        values = self.tensor(indices, seconds)
        return (values if self.features else values.float()).cpu().numpy()

    def tensor(self, indices: np.ndarray, seconds: float = 0) -> Tensor:
        """What `read` gives. Packed windows stay in half precision, with a second contiguous."""
        if self.features:
            return torch.from_numpy(self.features.read(indices))
        onsets, ends = self.grid.starts[indices], self.grid.ends[indices]
        starts, lengths = np.round(np.array([onsets, ends - onsets]) * self.rate).astype(np.int64)
        width = max(lengths.max(), round(seconds * self.rate))
        if len(indices) == 1 and width == lengths[0] and self._is_stored_as_is(starts[0] + width):
            return self.columns(starts[0], starts[0] + width)[None]
        windows = self._empty(len(indices), width)
        for run in _touching(starts, lengths):
            first = starts[run[0]]
            columns = self.columns(first, (starts + lengths)[run].max())
            offsets = starts[run] - first
            if not columns.is_cpu and (lengths[run] == width).all():  # in one operation
                windows[run[0] : run[-1] + 1] = columns.unfold(1, width, 1).transpose(0, 1)[offsets]
                continue
            for number, offset in zip(run, offsets, strict=True):
                window = columns[:, offset : offset + lengths[number]]
                windows[number, :, : window.shape[1]] = window
                if window.shape[1] < width:
                    windows[number, :, window.shape[1] :] = torch.nan
        if self.hidden:
            windows[:, list(self.hidden)] = torch.nan
        return windows

    def _is_stored_as_is(self, stop: int) -> bool:
        """Whether `columns` gives a window up to `stop` in its final form, which saves a copy."""
        if self.hidden:
            return False
        if self.rows is None:
            return len(self.grid) == 1  # no later window needs what `latest` keeps of these
        return bool(self.rows_per_channel) and stop <= self.rows.shape[0]

    def _empty(self, count: int, width: int) -> Tensor:
        if not self.rows_per_channel:
            return torch.empty(count, self.height, width, dtype=torch.float32, device=self.device)
        # Packed channels are scaled, so half precision holds them, and halves the cache.
        return torch.empty(count, width, self.height, dtype=torch.float16, device=self.device).mT

    def columns(self, start: int, stop: int) -> Tensor:
        """All rows, from the column `start` to `stop`."""
        if self.rows:
            return torch.from_numpy(self.rows.read(slice(start, stop))).T
        start, stop = int(start), int(stop)
        matrix = None if self.rows_per_channel else common_matrix(self.channels)
        if matrix is not None and stop <= matrix.shape[1]:
            return self._empty(1, stop - start)[0].copy_(matrix[:, start:stop])
        latest = self.latest or _LatestRead(0)
        if (remembered := latest.find(start, stop)) is not None:
            return remembered
        end = max(stop, min(start + latest.ahead, self._length))
        columns = self._empty(1, end - start)[0]
        known = latest.copy_into(start, columns)
        self._read_channels(start + known, end, columns[:, known:])
        latest.keep(start, columns)
        return columns[:, : stop - start]

    def _read_channels(self, start: int, stop: int, out: Tensor) -> None:
        heights = list(self.rows_per_channel) or [1] * len(self.channels)
        rows = out.split(heights)

        def read(number: int) -> None:
            channel, height = self.channels[number], heights[number]
            values = read_tensor(channel, start * height, stop * height, self.device)
            if self.rows_per_channel:
                values = values.float().clamp(-_LARGEST_HALF, _LARGEST_HALF)
            rows[number].copy_(values.view(-1, height).T)

        numbers = range(len(self.channels))
        in_threads = self.in_threads and out.numel() >= _WORTH_THREADS
        at_once = [k for k in numbers if in_threads and self.channels[k].kind != "level"]
        # With the largest first, the threads end at about the same time.
        at_once.sort(key=lambda k: heights[k], reverse=True)
        map_on_cores(read, at_once, self.device)
        with no_autocast(self.device):  # night steps compute their samples when they are read
            for number in numbers:
                if number not in at_once:
                    read(number)

    def whole_night(self) -> Iterator[np.ndarray]:
        """All columns of the channels, some at a time, and transposed as the cache stores them."""
        at_a_time = self._packed_columns if self.rows_per_channel else BATCH_VALUES // self.height
        for start in range(0, self._length, at_a_time):
            yield self.columns(start, min(start + at_a_time, self._length)).T.cpu().numpy()

    def with_rebuild(self, rebuild: Callable[[], object]) -> "WindowReader":
        """A copy that can make its cache entry again, should that turn out damaged or gone."""
        rows = self.rows and replace(self.rows, rebuild=rebuild)
        features = self.features and replace(self.features, rebuild=rebuild)
        return replace(self, rows=rows, features=features)

    @property
    def is_available(self) -> bool:
        """Whether this process can read the night. A cache on another node's disk is not."""
        return all(entry.path.exists() for entry in (self.rows, self.features) if entry)


def _touching(starts: np.ndarray, lengths: np.ndarray) -> list[np.ndarray]:
    """Group consecutive windows that touch or overlap, so that each group is read in one piece."""
    hops = np.diff(starts)
    breaks = np.flatnonzero((hops < 0) | (hops > lengths[:-1])) + 1
    return np.split(np.arange(len(starts)), breaks)


def fill_missing(windows: Tensor) -> Tensor:
    """Hold the last value over NaN, and the first back to the start. All NaN gives zeros."""
    if torch.compiler.is_exporting():  # an exported graph's contract asks for finite inputs
        return windows
    if float64_device(windows.device) != windows.device:
        return fill_missing(windows.cpu()).to(windows.device)
    if not windows.is_cpu:  # asking whether anything is missing would stall a GPU
        return _held(windows, windows.isnan())
    if not windows.sum().isnan():  # one fast pass in place of two slow ones
        return windows
    missing = windows.isnan()
    if not missing.any():  # infinities of both signs also sum to NaN
        return windows
    partly_missing = missing.any(-1) & ~missing.all(-1)
    filled = windows.nan_to_num()
    filled[partly_missing] = _held(windows[partly_missing], missing[partly_missing])
    return filled


def _held(windows: Tensor, missing: Tensor) -> Tensor:
    positions = torch.arange(windows.shape[-1], device=windows.device)
    first_present = missing.byte().argmin(dim=-1, keepdim=True)
    latest_present = torch.where(missing, first_present, positions).cummax(-1).values
    return windows.gather(-1, latest_present).nan_to_num()
