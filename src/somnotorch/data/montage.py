"""Picking a method's channels out of a recording, in its units and at its rate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from somnotorch import released
from somnotorch.errors import ChannelError, ConfigError, suggest, warn
from somnotorch.formats.wfdb_annotations import read_beats
from somnotorch.recording.channel import Channel
from somnotorch.recording.naming import load_spellings, squash
from somnotorch.recording.signals import Recording
from somnotorch.steps.heart import HEART_RATE, HeartRate, detect_beats

__getattr__ = released.getattr_of(__name__)


@dataclass(frozen=True)
class MontageSettings:
    """What a user says of their own files, by the name of the wanted channel.

    `only` leaves the other channels out, for a model that can do without them. `kinds` are a
    checkpoint's, which must not change with the spellings.
    """

    map: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    spellings: str | None = None
    only: Sequence[str] | None = None
    kinds: Sequence[str] | None = None


class Picked(NamedTuple):
    """Channels at one rate, and where each of those that are present came from."""

    channels: list[Channel]
    mapping: dict[str, str]


class Montage:
    """If `optional`, an absent channel is all NaN and no error."""

    def __init__(
        self, names: Sequence[str], rate: float, optional: bool, choices: MontageSettings
    ) -> None:
        self.names, self.rate, self.optional = list(names), rate, optional
        self.spellings = load_spellings(choices.spellings)
        kinds = ["pulse" if name == HEART_RATE else self.spellings.kind(name) for name in names]
        self.kinds = list(choices.kinds or kinds)
        self._labels = self._by_name("map", choices.map)
        self._units = self._by_name("units", choices.units)
        self.unused = set() if choices.only is None else set(names) - set(choices.only)

    def _by_name(self, table: str, values: Mapping[str, str]) -> dict[str, str]:
        known = [*self.names, *(["ECG"] if HEART_RATE in self.names else [])]
        names = {squash(name): name for name in known}
        for key in values:
            if squash(str(key)) not in names:
                raise ConfigError(
                    f"montage.{table}.{key}", f"is no channel of this model. {suggest(key, known)}"
                )
        return {names[squash(str(key))]: str(value) for key, value in values.items()}

    def present(self, recording: Recording) -> dict[str, str]:
        """The label or name under which to look for each channel that is to be used."""
        sought = {n: self._labels.get(n, n) for n in self.names if n not in self.unused}
        if not self.optional:
            return sought
        faulty = {channel.label for channel in recording.channels if channel.fault}
        return {
            name: label
            for name, label in sought.items()
            if name in self._labels
            or any(not {m.plus, m.minus} & faulty for m in recording.find(label, self.spellings))
        }

    def pick(self, recording: Recording, *, resample: bool = True) -> Picked:
        sought = self.present(recording)
        if self.optional:
            for name, label in self.stand_ins(recording, sought).items():
                warn(
                    recording.source, f"has no {name}; {label}, of the same kind, takes its place."
                )
                sought[name] = label
        if not sought:
            labels = ", ".join(channel.label for channel in recording.channels)
            cause = f"has none of the model's channels ({', '.join(self.names)}), but {labels}."
            raise ChannelError(recording.source, f"{cause} Name one with montage.map.NAME=LABEL.")
        channels, mapping = [], {}
        length = int(recording.duration * self.rate + 1e-6)
        for name, kind in zip(self.names, self.kinds, strict=True):
            if name not in sought:
                channel = Channel(name, self.rate, length, "", _nothing, kind, fault="absent")
            elif sought[name] == HEART_RATE:
                channel, mapping[name] = self._heart_rate(recording, length)
            else:
                channel, mapping[name] = self._pick(recording, name, sought[name])
            channel = replace(channel, kind=kind)
            channels.append(
                replace(channel.at_rate(self.rate), length=length) if resample else channel
            )
        return Picked(channels, mapping)

    def _pick(self, recording: Recording, name: str, label: str) -> tuple[Channel, str]:
        unit = self._units.get(name)
        channel, match = recording.pick(name, label=label, unit=unit, spellings=self.spellings)
        return channel, f"{match} in {unit}" if unit else str(match)

    def stand_ins(self, recording: Recording, sought: dict[str, str]) -> dict[str, str]:
        """Where a kind has no channel at all, offer the file's own channels of that kind."""
        stand_ins: dict[str, str] = {}
        slots = [
            (n, k) for n, k in zip(self.names, self.kinds, strict=True) if n not in self.unused
        ]
        for kind in {k for _, k in slots} - {k for n, k in slots if n in sought} - {"other"}:
            labels = [c.label for c in recording.channels if not c.fault]
            others = [label for label in labels if self.spellings.kind(label) == kind]
            stand_ins |= dict(zip([n for n, k in slots if k == kind], others, strict=False))
        return dict(sorted(stand_ins.items()))

    def _heart_rate(self, recording: Recording, length: int) -> tuple[Channel, str]:
        if recording.beats_file and "ECG" not in self._labels:
            beats, origin = partial(read_beats, recording.beats_file), "beats of the .ecg file"
        else:
            ecg, label = self._pick(recording, "ECG", self._labels.get("ECG", "ECG"))
            beats, origin = partial(detect_beats, ecg), f"beats detected in {label}"
        reader = HeartRate(recording.source, beats, self.rate)
        return Channel(HEART_RATE, self.rate, length, "bpm", reader), origin


def _nothing(start: int, stop: int) -> np.ndarray:
    return np.full(stop - start, np.nan)
