"""The path from a recording to a model's inputs, which training and prediction share."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.cache import Cache
from somnotorch.data.inputs import Inputs
from somnotorch.data.montage import Montage, MontageSettings, Picked
from somnotorch.data.windows import Chunks, Windows
from somnotorch.errors import ChannelError, ConfigError, DataError, require
from somnotorch.features.base import Features
from somnotorch.files import fingerprint
from somnotorch.memory import release_freed_memory
from somnotorch.recording.signals import Recording, override
from somnotorch.recording.targets import find_target
from somnotorch.steps.base import Layout, Step

_BATCH_VALUES = 2**22  # samples in a batch of windows that is scored or turned into features


class Pipeline:
    """Montage, night steps, windows and features. `config` holds the settings that made them."""

    def __init__(
        self,
        config: Mapping[str, Any],
        choices: MontageSettings,
        *,
        steps: Sequence[Step],
        windows: Windows | Chunks,
        features: Features | None,
    ) -> None:
        names, rate = config["channels"], config["rate"]
        named = isinstance(names, list) and names and all(isinstance(name, str) for name in names)
        require(
            named and len(set(names)) == len(names),
            "channels",
            "must list different names: channels=[A,B].",
        )
        require(isinstance(rate, int | float) and rate > 0, "rate", f"must be in Hz, not {rate!r}.")
        require(config["outputs"], "outputs", "must list what to predict.")
        self.config, self.steps, self.windows, self.features = config, steps, windows, features
        self.montage = Montage(names, rate, config["optional_channels"], choices)
        self.targets = [find_target(output, config["target"]) for output in config["outputs"]]
        require(self.is_dense or len(self.targets) == 1, "outputs", "must be one for this method.")
        self.smoothing = float(config["smoothing"])
        #: The units that a scale-dependent model was trained in.
        self.units: dict[str, str] = dict(config.get("units") or {})
        self._columns: list[int] | None = None
        self.layout = Layout(names, self.montage.kinds, rate)
        try:
            for step in steps:
                self.layout = step.layout(self.layout)
            if features is not None:
                features.bind(*self.layout)
        except ValueError as error:
            raise ConfigError("channels, rate, steps or features", f"{error}.") from error

    @property
    def outputs(self) -> list[str]:
        return [target.output for target in self.targets]

    @property
    def is_dense(self) -> bool:
        """Whether a window has a label every second, and not one in all."""
        return isinstance(self.windows, Chunks)

    def keep_outputs(self, outputs: set[str]) -> None:
        """Drop the outputs that there is nothing to learn from."""
        self.targets = [target for target in self.targets if target.output in outputs]
        self.config = {**self.config, "outputs": self.outputs}

    def restrict(self, columns: Sequence[int]) -> None:
        """Compute only these features from now on, and read only the channels that they need."""
        if self.features is not None and (rows := self.features.restrict(columns)) is not None:
            for step in reversed(self.steps):
                rows = step.sources(rows)
            self.montage.unused |= set(self.montage.names) - rows
            self._columns = list(columns)

    def open(
        self, recording: Recording, device: torch.device, cache: Cache | None = None
    ) -> tuple[Inputs, dict[str, str]]:
        """A night's inputs, and where its channels came from."""
        picked = self.montage.pick(recording)
        self._check_units(recording, picked)
        grid = self.windows.grid(recording.duration, recording.gaps)
        if not len(grid):
            stretch = (
                "has no stretch between its gaps as long as"
                if recording.gaps
                else f"lasts {recording.duration:g} s, less than"
            )
            raise DataError(recording.source, f"{stretch} a window of {self.windows.shortest:g} s.")
        rate = self.layout.rate

        def stepped() -> Inputs:
            channels = picked.channels
            for step in self.steps:
                channels = step(channels, device)
            return Inputs(grid, rate, channels)

        if cache is None or not recording.files:
            return stepped(), picked.mapping
        settings = {name: self.config[name] for name in ("channels", "rate", "steps", "features")}
        key = [fingerprint(recording.files), picked.mapping, self.layout.kinds, settings]
        if self.features is None:
            rows = cache.get(key, lambda: _row_blocks(stepped()))
            return Inputs(grid, rate, rows=rows), picked.mapping

        def feature_blocks() -> Iterator[np.ndarray]:
            return (batch.cpu().numpy() for _, batch in self.batches(stepped(), device))

        entry = cache.get([*key, self.config["windows"], self._columns], feature_blocks)
        return Inputs(grid, rate, features=entry), picked.mapping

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

    def batches(
        self, inputs: Inputs, device: torch.device, indices: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, Tensor]]:
        """Window numbers, and the model's inputs for them on `device`."""
        indices = np.arange(len(inputs.grid)) if indices is None else indices
        inputs = replace(inputs, latest=[])
        longest = (inputs.grid.ends - inputs.grid.starts).max()
        values = longest * inputs.rate * len(self.layout.names)
        size = int(np.clip(_BATCH_VALUES // values, 1, 1024))
        for start in range(0, len(indices), size):
            release_freed_memory()
            part = indices[start : start + size]
            batch = torch.from_numpy(inputs.read(part)).to(device)
            yield part, batch if inputs.features else self.transform(batch)

    @torch.no_grad()
    def transform(self, windows: Tensor) -> Tensor:
        """Features of windows, on their device, in full precision whatever the training's."""
        if self.features is None:
            return windows
        with torch.autocast("cuda" if windows.is_cuda else "cpu", enabled=False):
            try:
                return self.features.to(windows.device)(fill_missing(windows))
            except ValueError as error:
                raise ConfigError("features", f"do not suit the windows: {error}.") from error


def _row_blocks(inputs: Inputs) -> Iterator[np.ndarray]:
    length, step = inputs.channels[0].length, _BATCH_VALUES // len(inputs.channels)
    return (inputs.block(start, min(start + step, length)).T for start in range(0, length, step))


def fill_missing(windows: Tensor) -> Tensor:
    """Hold the last value over NaN, and the first back to the start. All NaN gives zeros."""
    missing = windows.isnan()
    if windows.device.type == "cpu" and not missing.any():  # elsewhere, asking would stall
        return windows
    position = torch.arange(windows.shape[-1], device=windows.device)
    first = missing.byte().argmin(dim=-1, keepdim=True)
    return windows.gather(-1, torch.where(missing, first, position).cummax(-1).values).nan_to_num()
