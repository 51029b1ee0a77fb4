"""Picking a method's channels out of a recording, in its units and at its rate."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from somnotorch import released
from somnotorch.errors import ChannelError, ConfigError, InputWarning, suggest, warn
from somnotorch.formats.wfdb_annotations import read_beats
from somnotorch.recording.channel import Channel
from somnotorch.recording.naming import load_spellings, squash
from somnotorch.recording.signals import Recording
from somnotorch.steps.heart import HEART_RATE, HeartRate, detect_beats, from_pulse
from somnotorch.steps.oximetry import clean_saturation
from somnotorch.steps.tensors import at_rate

__getattr__ = released.getattr_of(__name__)
_NEEDS = {HEART_RATE: "heart_rate from an ECG, beats or a pulse", "SaO2": "SaO2 or SpO2"}
_SMOOTH = 2  # Hz; a method that takes the heart rate faster wants more than a pulse holds
_COVERED = 0.8  # of a night, for an ECG to be preferred to a pulse without a look at that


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
    """A method's channels, and where each of those that are present came from."""

    channels: list[Channel]
    mapping: dict[str, str]


class Montage:
    """If `optional`, an absent channel is all NaN and no error.

    Channels are brought to `rate`, but for the kinds that have their own in `rates`.
    """

    def __init__(
        self,
        names: Sequence[str],
        rate: float,
        optional: bool,
        choices: MontageSettings,
        rates: Mapping[str, int] | None = None,
    ) -> None:
        self.names, self.rate, self.optional, self.rates = list(names), rate, optional, rates or {}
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
        return {
            name: label
            for name, label in sought.items()
            if name in self._labels
            or (
                self._heart_sources(recording)
                if name == HEART_RATE
                else self._has(recording, label)
            )
        }

    def _has(self, recording: Recording, name: str) -> bool:
        faulty = {channel.label for channel in recording.channels if channel.fault}
        return any(not {m.plus, m.minus} & faulty for m in recording.find(name, self.spellings))

    def pick(self, recording: Recording, only: str | None = None) -> Picked:
        """The channels at the file's own rates; with `only`, all but that kind as absent."""
        sought = self.present(recording)
        if self.optional:
            for name, label in self.stand_ins(recording, sought).items():
                warn(
                    recording.source, f"has no {name}; {label}, of the same kind, takes its place."
                )
                sought[name] = label
        if not sought:
            labels = ", ".join(channel.label for channel in recording.channels)
            needed = ", ".join(_NEEDS.get(n, n) for n in self.names if n not in self.unused)
            cause = f"has none of the model's channels ({needed}), but {labels}."
            raise ChannelError(recording.source, f"{cause} Name one with montage.map.NAME=LABEL.")
        channels, mapping = [], {}
        for name, kind in zip(self.names, self.kinds, strict=True):
            if name not in sought or only not in (None, kind):
                channel = self._empty(recording, name, kind)
            elif name == HEART_RATE:
                channel, mapping[name] = self._heart_rate(recording)
            else:
                channel, mapping[name] = self._pick(recording, name, sought[name])
            if kind == "spo2" and kind in self.rates and not channel.fault:
                channel = clean_saturation(channel)
            channels.append(replace(channel, kind=kind))
        return Picked(channels, mapping)

    def resampled(
        self, channels: Sequence[Channel], duration: float, device: torch.device
    ) -> list[Channel]:
        """Picked channels at the method's rates."""
        rates = [self.rates.get(channel.kind, self.rate) for channel in channels]
        return [
            replace(at_rate(channel, rate, device), length=int(duration * rate + 1e-6))
            for channel, rate in zip(channels, rates, strict=True)
        ]

    def _empty(self, recording: Recording, name: str, kind: str) -> Channel:
        rate = self.rates.get(kind, self.rate)
        length = int(recording.duration * rate + 1e-6)
        return Channel(name, rate, length, "", _nothing, kind, fault="absent")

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
        slots = [(name, kind) for name, kind in slots if name != HEART_RATE]
        for kind in {k for _, k in slots} - {k for n, k in slots if n in sought} - {"other"}:
            labels = [c.label for c in recording.channels if not c.fault]
            others = [label for label in labels if self.spellings.kind(label) == kind]
            stand_ins |= dict(zip([n for n, k in slots if k == kind], others, strict=False))
        return dict(sorted(stand_ins.items()))

    def _heart_sources(self, recording: Recording) -> list[tuple[str, str]]:
        """The kind and label of what could give the heart rate, the most exact first."""
        if label := self._labels.get(HEART_RATE):
            if label != HEART_RATE:
                return [("ecg" if self.spellings.kind(label) == "ecg" else "pulse", label)]
        elif label := self._labels.get("ECG"):
            return [("ecg", label)]
        sources = [("beats", "")] * bool(recording.beats_file or recording.beats is not None)
        for kind, name in (("ecg", "ECG"), ("pulse", "PULSE")):
            if self._has(recording, name) and len(recording.find(name, self.spellings)) == 1:
                sources.append((kind, name))
            else:  # any lead has the same beats, so there is nothing to be ambiguous about
                labels = [c.label for c in recording.channels if not c.fault]
                sources += [(kind, x) for x in labels if self.spellings.kind(x) == kind][:1]
        return sources

    def _heart_rate(self, recording: Recording) -> tuple[Channel, str]:
        """From the first source that covers most of the night, or else from the fullest."""
        sources = self._heart_sources(recording)
        if not sources:
            labels = ", ".join(channel.label for channel in recording.channels)
            cause = f"has nothing that gives {_NEEDS[HEART_RATE]}. Its channels are: {labels}."
            raise ChannelError(recording.source, f"{cause} Name one with montage.map.ECG=LABEL.")
        if len(sources) == 1 or sources[0][0] == "beats":
            return self._heart_from(recording, *sources[0])
        found = []
        for source in sources:
            channel, origin = self._heart_from(recording, *source)
            found.append((np.isfinite(channel.read()).mean(), channel, origin))
            if found[-1][0] >= _COVERED:
                break
        return max(found, key=lambda one: one[0])[1:]

    def _heart_from(self, recording: Recording, kind: str, label: str) -> tuple[Channel, str]:
        empty = self._empty(recording, HEART_RATE, "pulse")
        if kind == "pulse":
            pulse, origin = self._pick(recording, "PULSE", label)
            if pulse.unit != "bpm":
                warn(recording.source, f"{origin} is a waveform and no rate, and is not used.")
                return replace(empty, fault=None), origin
            if empty.rate > _SMOOTH:
                cause = "is a smoothed rate, and this method reads the detail between beats."
                warn(recording.source, f"{origin} {cause} Give it an ECG or beat intervals.")
            return replace(from_pulse(pulse, empty.rate), length=empty.length), origin
        if kind == "ecg":
            # The detector does not mind an ECG's scale.
            with warnings.catch_warnings(action="ignore", category=InputWarning):
                ecg, origin = self._pick(recording, "ECG", label)
            beats, origin = partial(detect_beats, ecg), f"beats detected in {origin}"
        elif path := recording.beats_file:
            beats, origin = partial(read_beats, path), f"beats of the {path.suffix} file"
        else:
            beats, origin = partial(np.asarray, recording.beats), "beats of the file"
        return replace(empty, unit="bpm", reader=HeartRate(beats, empty.rate), fault=None), origin


def _nothing(start: int, stop: int) -> np.ndarray:
    return np.full(stop - start, np.nan)
