"""The path from a recording to a model's inputs, which training and prediction share."""

import functools
import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from somnotorch.data.cache import Cache
from somnotorch.data.coverage import Coverage
from somnotorch.data.inputs import Inputs
from somnotorch.data.montage import Montage, MontageSettings, Picked
from somnotorch.data.windows import Chunks, Grid, Windows
from somnotorch.devices import exact, full_precision, no_autocast
from somnotorch.errors import ChannelError, ConfigError, DataError, counted, require, suggest, warn
from somnotorch.features.base import Features, Wrapped
from somnotorch.files import fingerprint
from somnotorch.memory import release_freed_memory
from somnotorch.recording.naming import KINDS
from somnotorch.recording.signals import Recording, override
from somnotorch.recording.targets import EventTarget, find_target
from somnotorch.steps.base import FrontEnd, Layout, Step

_BATCH_VALUES = 2**22  # samples in a batch of windows that is scored or turned into features
_is_exporting = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)  # from 2.7
_LONGEST_CHUNK = 3600  # of a model's steps; over more, its running sums would lose precision


class Opened(NamedTuple):
    """A night's inputs, where its channels came from, and where they have nothing."""

    inputs: Inputs
    mapping: dict[str, str]
    coverage: Coverage


class Pipeline:
    """Montage, night steps, windows and features. `config` holds the settings that made them."""

    def __init__(
        self,
        config: Mapping[str, Any],
        choices: MontageSettings,
        *,
        steps: Sequence[Step],
        windows: Windows | Chunks,
        features: nn.Module | None,
        outputs: Sequence[str | EventTarget],
        front_end: FrontEnd | None = None,
    ) -> None:
        names, rate = config["channels"], config["rate"]
        named = isinstance(names, list) and names and all(isinstance(name, str) for name in names)
        require(
            named and len(set(names)) == len(names),
            "channels",
            "must list different names: channels=[A,B].",
        )
        require(isinstance(rate, int | float) and rate > 0, "rate", f"must be in Hz, not {rate!r}.")
        require(isinstance(windows, Windows | Chunks), "windows", "must be Windows or Chunks.")
        require(all(isinstance(step, Step) for step in steps), "steps", "must each be a Step.")
        self.config, self.steps, self.windows = config, steps, windows
        self.features = _as_features(features)
        #: Whether the cache may hold features. Those of chunks depend on their context and padding.
        self.caches_features = features is not None and not self.is_dense
        #: The rates of the kinds that have their own.
        self.rates = self._checked_rates(dict(config.get("rates") or {}))
        self.montage = Montage(names, rate, config["optional_channels"], choices, self.rates)
        self.targets = [find_target(output, config["target"]) for output in outputs or ()]
        distinct = self.targets and len(set(self.outputs)) == len(self.targets)
        require(distinct, "outputs", "must list what to predict, each once.")
        require(self.is_dense or len(self.targets) == 1, "outputs", "must be one for Windows.")
        self.smoothing = float(config["smoothing"])
        #: The subsets of the channels that are calibrated apart.
        self.subsets = self._checked_subsets(config.get("subsets") or [])
        #: The units that a scale-dependent model was trained in.
        self.units: dict[str, str] = dict(config.get("units") or {})
        #: Chunks are padded to a multiple of these seconds.
        self.align = 1
        #: Whether the model gives the same for longer chunks.
        self.seamless = False
        self._columns: list[int] | None = None
        self.layout = Layout(names, self.montage.kinds, rate)
        try:
            for step in steps:
                self.layout = step.layout(self.layout)
            if self.features is not None:
                self.features.bind(*self.layout)
        except ValueError as error:
            raise ConfigError("channels, rate, steps or features", f"{error}.") from error
        self.front_end = front_end if self._can_fold and self.layout.rate % 1 == 0 else None
        self._sampled = self.layout.folds(self.rates) if self.rates or self.front_end else []
        if self.front_end is not None:
            self.rates = self.front_end.rates(self.layout, self.rates)
        #: The rows that each of the layout's channels is folded into, if kinds have own rates.
        self.folds = self.layout.folds(self.rates) if self.rates else []

    def _checked_rates(self, rates: dict[str, Any]) -> dict[str, int]:
        kinds = (*KINDS, "level")
        for kind, rate in rates.items():
            require(kind in kinds, f"rates.{kind}", f"is no kind. {suggest(kind, kinds)}")
            whole = rate is None or (isinstance(rate, int) and rate > 0)
            require(whole, f"rates.{kind}", f"must be whole Hz, not {rate!r}.")
        rates = {kind: rate for kind, rate in rates.items() if rate}
        require(self._can_fold or not rates, "rates", "need Chunks, a whole rate, and no features.")
        return rates

    @property
    def _can_fold(self) -> bool:
        return self.is_dense and self.features is None and self.config["rate"] % 1 == 0

    def _checked_subsets(self, subsets: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
        names = self.montage.names
        possible = self.montage.optional and not self.caches_features
        require(possible or not subsets, "subsets", "need optional_channels, and Chunks.")
        listed = all(isinstance(subset, list | tuple) and subset for subset in subsets)
        require(listed, "subsets", "must be lists of channels: subsets=[[A],[B,C]].")
        for name in {name for subset in subsets for name in subset} - set(names):
            raise ConfigError("subsets", f"{name!r} is not in channels. {suggest(name, names)}")
        ordered = [tuple(name for name in names if name in subset) for subset in subsets]
        return [subset for subset in ordered if len(subset) < len(names)]

    @property
    def outputs(self) -> list[str]:
        return [target.output for target in self.targets]

    @property
    def is_dense(self) -> bool:
        """Whether a window has a label every second, and not one in all."""
        return isinstance(self.windows, Chunks)

    def keep_outputs(self, outputs: set[str]) -> None:
        """Drop the outputs that there is nothing to learn from."""
        pairs = zip(self.config["outputs"], self.targets, strict=True)
        kept = [(setting, target) for setting, target in pairs if target.output in outputs]
        self.targets = [target for _, target in kept]
        self.config = {**self.config, "outputs": [setting for setting, _ in kept]}

    def restrict(self, columns: Sequence[int]) -> None:
        """Compute only these features from now on, and read only the channels that they need."""
        if self.features is not None and (rows := self.features.restrict(columns)) is not None:
            self.montage.unused |= set(self.montage.names) - self._sources(rows)
            self._columns = list(columns)

    def _sources(self, rows: set[str]) -> set[str]:
        for step in reversed(self.steps):
            rows = step.sources(rows)
        return rows

    def rows_beside(self, channels: Sequence[str]) -> list[int]:
        """The rows of a window that need more than these channels."""
        others = [not self._sources({name}) <= set(channels) for name in self.layout.names]
        return np.flatnonzero(np.repeat(others, self.folds or 1)).tolist()

    def open(
        self, recording: Recording, device: torch.device, cache: Cache | None = None
    ) -> Opened:
        picked = self.montage.pick(recording)
        grid, rate = self._grid(recording), 1 if self.folds else self.layout.rate

        def covered() -> Coverage:
            present = [channel for channel in picked.channels if channel.label in picked.mapping]
            each = bool(self.subsets)
            return Coverage.of(recording.source, present, recording.duration, each=each)

        def stepped() -> Inputs:
            channels = self.montage.resampled(picked.channels, recording.duration, device)
            with no_autocast(device):
                for step in self.steps:
                    channels = step(channels, device)
            if self.folds:  # rows that a step has added at another rate change slowly
                pairs = zip(channels, self._sampled, strict=True)
                channels = [channel.at_rate(fold, held=True) for channel, fold in pairs]
            channels = channels if self.front_end is None else self.front_end(channels, device)
            return Inputs(grid, rate, channels, folds=self.folds, device=device)

        self._check_units(recording, picked)
        if cache is None or not recording.files:
            coverage = covered()
            return Opened(stepped(), picked.mapping, coverage)

        def blocks() -> Iterator[np.ndarray]:
            if self.caches_features:
                return (batch.cpu().numpy() for _, batch in self.batches(stepped(), device))
            return _row_blocks(stepped())

        key = self.cache_key(recording, picked)
        about = {"sources": key[0], "contents": self._contents()}
        entry = cache.get(key, blocks, lambda: asdict(covered()), about)
        if self.caches_features:
            inputs = Inputs(grid, rate, features=entry)
        else:
            inputs = Inputs(grid, rate, rows=entry, folds=self.folds)
        return Opened(inputs, picked.mapping, Coverage(**entry.notes))

    def cache_key(self, recording: Recording, picked: Picked) -> list[Any]:
        """All that a night's entry depends on, its files' fingerprint first."""
        names = ("channels", "rate", "rates", "steps", "subsets")
        settings = {name: self.config.get(name) for name in names}
        key: list[Any] = [fingerprint(recording.files), picked.mapping, self.layout.kinds, settings]
        if self.caches_features:
            key += [self.config["features"], self._weights(), self.config["windows"], self._columns]
        return [*key, self.folds]

    def cache_bytes(self, recording: Recording) -> int:
        """The size of a night's entry, without computing it."""
        if self.caches_features:
            return len(self._grid(recording)) * self._feature_bytes
        return round(recording.duration * self._values_a_second * (2 if self.folds else 4))

    @functools.cached_property
    def _feature_bytes(self) -> int:
        shape = (1, len(self.layout.names), round(self.windows.length * self.layout.rate))
        return self.transform(torch.randn(shape, generator=torch.Generator())).nbytes

    @property
    def _values_a_second(self) -> float:
        return sum(self.folds) or len(self.layout.names) * self.layout.rate

    def _contents(self) -> str:
        parts = [*self.steps, self.front_end, self.features if self.caches_features else None]
        names = ", ".join(type(part).__name__ for part in parts if part is not None) or "samples"
        return f"{names} of {counted(len(self.montage.names), 'channel')}"

    def feature_state(self) -> dict[str, Tensor]:
        """The weights of a plain module that serves as features."""
        return self.features.state_dict() if isinstance(self.features, Wrapped) else {}

    def restore_features(self, state: Mapping[str, Tensor]) -> None:
        if state and self.features is not None:
            self.features.load_state_dict(state)

    def _weights(self) -> str:
        data = b"".join(v.cpu().double().numpy().tobytes() for v in self.feature_state().values())
        return hashlib.sha256(data).hexdigest()

    def _grid(self, recording: Recording) -> Grid:
        grid = self.windows.grid(recording.duration, recording.gaps)
        if not len(grid):
            stretch = (
                "has no stretch between its gaps as long as"
                if recording.gaps
                else f"lasts {recording.duration:g} s, less than"
            )
            raise DataError(recording.source, f"{stretch} a window of {self.windows.shortest:g} s.")
        return grid

    def _check_units(self, recording: Recording, picked: Picked) -> None:
        """A method that depends on scale needs believable units, the same in every night."""
        for channel in picked.channels:
            name = channel.label
            if name not in picked.mapping or not (
                self.features and self.features.needs_unit(channel.kind)
            ):
                continue
            if channel.doubt or channel.unit != self.units.setdefault(name, channel.unit):
                trained = self.units.get(name, "uV")
                doubt = channel.doubt or f"is in {channel.unit!r}, not in {trained!r}"
                raise ChannelError(
                    recording.source,
                    f"{picked.mapping[name]} {doubt}, and this method depends on scale. "
                    f"Say what its values are with {override('units', name, trained)}.",
                )

    def padded(self, grids: Sequence[Grid]) -> int:
        """The seconds to which the chunks of these grids are padded; 0 for `Windows`."""
        if not self.is_dense:
            return 0
        return math.ceil(max((g.longest for g in grids), default=0) / self.align) * self.align

    def long_chunks(self, duration: float) -> Chunks:
        """Whole multiples of the chunks that fill a batch, and so share their context."""
        chunks = self.windows
        assert isinstance(chunks, Chunks)
        longest = _BATCH_VALUES / self._values_a_second - 2 * chunks.context
        most = max(1, min(longest, _LONGEST_CHUNK * self.align) // chunks.length)
        count = math.ceil(duration / chunks.length)
        return replace(chunks, length=chunks.length * math.ceil(count / math.ceil(count / most)))

    def batch_size(self, inputs: Inputs) -> int:
        """How many windows are scored at a time."""
        values = inputs.grid.longest * self._values_a_second
        return int(np.clip(_BATCH_VALUES // values, 1, 1024))

    def batches(
        self, inputs: Inputs, device: torch.device, indices: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Window numbers, and the model's inputs for them on `device`."""
        indices = np.arange(len(inputs.grid)) if indices is None else indices
        inputs, size = replace(inputs, latest=[]), self.batch_size(inputs)
        for start in range(0, len(indices), size):
            release_freed_memory()
            part = indices[start : start + size]
            batch = inputs.tensor(part, self.padded([inputs.grid])).to(device)
            yield part, batch if inputs.features else self.transform(batch.float())

    @torch.no_grad()
    def transform(self, windows: Tensor) -> Tensor:
        """Features of windows, on their device, in full precision whatever the training's."""
        if self.features is None:
            return windows
        try:
            return full_precision(self.features, fill_missing(windows.float()))
        except ValueError as error:
            raise ConfigError("features", f"do not suit the windows: {error}.") from error


def _as_features(module: nn.Module | None) -> Features | None:
    if module is None or isinstance(module, Features):
        return module
    require(isinstance(module, nn.Module), "features", "must be a torch.nn.Module.")
    if any(parameter.requires_grad for parameter in module.parameters()):
        cause = (
            "have parameters, which are not trained there. To train them, put them in the model."
        )
        warn("features", cause)
    return Wrapped(module)


def _row_blocks(inputs: Inputs) -> Iterator[np.ndarray]:
    length = -(-inputs.channels[0].length // (inputs.folds or [1])[0])
    step = _BATCH_VALUES // inputs.height
    for start in range(0, length, step):
        yield inputs.block(start, min(start + step, length)).T.cpu().numpy()


def fill_missing(windows: Tensor) -> Tensor:
    """Hold the last value over NaN, and the first back to the start. All NaN gives zeros."""
    if _is_exporting():  # an exported graph's contract asks for finite inputs
        return windows
    if exact(windows.device) != windows.device:
        return fill_missing(windows.cpu()).to(windows.device)
    if windows.device.type != "cpu":  # asking whether anything is missing would stall there
        return _held(windows, windows.isnan())
    if not windows.sum().isnan() or not (rows := (missing := windows.isnan()).any(-1)).any():
        return windows
    filled = windows.nan_to_num()
    rows &= ~missing.all(-1)
    filled[rows] = _held(windows[rows], missing[rows])
    return filled


def _held(windows: Tensor, missing: Tensor) -> Tensor:
    position = torch.arange(windows.shape[-1], device=windows.device)
    first = missing.byte().argmin(dim=-1, keepdim=True)
    return windows.gather(-1, torch.where(missing, first, position).cummax(-1).values).nan_to_num()
