"""Where in a night its channels have no signal."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from somnotorch.errors import UnusableError
from somnotorch.recording.channel import Channel
from somnotorch.recording.quality import dead_seconds
from somnotorch.recording.track import Spans, mask_of, runs_of, total_seconds, union
from somnotorch.recording.units import ELECTRIC
from somnotorch.runtime.parallel import map_on_cores
from somnotorch.steps.tensors import TensorReader, read_tensor

_BRIDGED = 10  # seconds without any signal that a model is left to bridge
_MIN_SIGNAL = 10  # seconds of signal, under which a night has none
_EPOCH = 30  # seconds, from which a flat electrode counts as lost
#: Seconds from which any channel counts as lost. A belt or an airflow may rest through an apnea.
LONG_LOSS = 300


@dataclass(frozen=True)
class Coverage:
    """Where a night has no signal.

    Attributes
    ----------
    dead : list of (float, float)
        Where no prediction is made.
    silent : dict
        For each channel, the stretches of 10 s or more in which it is flat or missing.
    """

    dead: Spans
    silent: Mapping[str, Spans]

    @classmethod
    def of(cls, source: str, channels: Sequence[Channel], duration: float) -> "Coverage":
        """It is dead where every channel is flat or missing."""
        seconds = _whole_seconds(duration)
        dead = np.ones(seconds, bool)
        silent = {}
        find = partial(dead_seconds, seconds=seconds)
        each = map_on_cores(find, channels) if seconds > LONG_LOSS else map(find, channels)
        for channel, is_dead in zip(channels, each, strict=True):
            dead &= is_dead
            silent[channel.label] = _spans(is_dead, min(_BRIDGED, seconds), duration)
        if (~dead).sum() < min(_MIN_SIGNAL, seconds):
            names = ", ".join(channel.label for channel in channels)
            cause = f"has nothing usable: the model's channels ({names}) are flat or missing"
            raise UnusableError(source, f"{cause} throughout. Check the sensors and the export.")
        return cls(_spans(dead, _BRIDGED, duration), silent)

    def lost(self, names: Iterable[str], duration: float, kind: str = "") -> Spans:
        """Where all these channels are silent for long. For an electric `kind`, 30 s are long."""
        seconds = _whole_seconds(duration)
        masks = [mask_of(self.silent.get(name, ()), seconds) for name in names]
        shortest = min(_EPOCH if kind in ELECTRIC else LONG_LOSS, seconds)
        return _spans(np.all(masks, axis=0), shortest, duration) if masks else []

    def needing(self, source: str, names: Sequence[str], duration: float, kind: str) -> "Coverage":
        """A copy that is also dead where all of these channels are lost."""
        dead = union([*self.dead, *self.lost(names, duration, kind)])
        if duration - total_seconds(dead) < min(_MIN_SIGNAL, duration):
            cause = f"has no signal in {' or '.join(names)}, which the model needs."
            raise UnusableError(source, f"{cause} Check the sensors and the export.")
        return replace(self, dead=dead)

    def stretches(self, present: Sequence[str], duration: float) -> dict[tuple[str, ...], Spans]:
        """The stretches in which each subset of the `present` channels is all that there is."""
        seconds = math.ceil(duration)
        lacking = [mask_of(self.lost([name], duration), seconds) for name in present]
        # Each second gets a code, with one bit for each channel that it lacks.
        codes = sum(mask * 2**bit for bit, mask in enumerate(lacking))
        stretches = {}
        for code in np.unique(codes).tolist():
            subset = tuple(name for bit, name in enumerate(present) if not code >> bit & 1)
            stretches[subset] = _spans(codes == code, 1, duration)
        return stretches

    def without_flat(self, channel: Channel, device: torch.device) -> Channel:
        """The channel with its flat stretches missing, so that no scale counts them.

        A channel of no known kind, such as the body's position, may rightly be flat.
        """
        spans = self.silent.get(channel.label)
        if not spans or channel.kind == "other":
            return channel
        edges = np.ceil(np.ravel(spans) * channel.rate - 1e-6)
        return replace(channel, reader=TensorReader(partial(_masked, channel, edges, device)))


def _whole_seconds(duration: float) -> int:
    return max(1, math.floor(duration + 1e-6))


def _masked(
    channel: Channel, edges: np.ndarray, device: torch.device, start: int, stop: int
) -> torch.Tensor:
    values = read_tensor(channel, start, stop, device).clone()
    for first, last in (edges.clip(start, stop) - start).astype(np.int64).reshape(-1, 2).tolist():
        if first < last:
            values[first:last] = torch.nan
    return values


def _spans(mask: np.ndarray, shortest: int, duration: float) -> Spans:
    runs = runs_of(mask, shortest).tolist()
    return [(float(a), duration if b == len(mask) else float(b)) for a, b in runs]
