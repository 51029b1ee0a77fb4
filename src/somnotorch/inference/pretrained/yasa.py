"""YASA's sleep stager (Vallat and Walker 2021), as a night step and a model of our pipeline."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from somnotorch.config.method import Method
from somnotorch.errors import optional
from somnotorch.inference.checkpoint import Checkpoint
from somnotorch.models.base import Model
from somnotorch.recording.channel import Channel, array_channel
from somnotorch.recording.stages import STAGES
from somnotorch.steps.base import ChannelRules, Layout, Step, bridged

_RATE, _EPOCH = 100, 30
_CHANNELS = {"EEG": "eeg", "EOG": "eog", "Chin1-Chin2": "emg"}
#: The kinds that YASA has trees for, the best first.
_CHOICES = (("eeg", "eog", "emg"), ("eeg", "eog"), ("eeg", "emg"), ("eeg",))
_COLUMNS = {"WAKE": "W", "REM": "R"}


class Staging(Step):
    """Gives a row for each stage, with YASA's probability every 30 s."""

    rules = ChannelRules(required=["EEG"], essential=["EEG"], dispensable=["EOG", "Chin1-Chin2"])

    def layout(self, before: Layout) -> Layout:
        return Layout(list(STAGES), ["other"] * len(STAGES), 1 / _EPOCH)

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        """YASA scales each feature over the night, so it is shown only epochs that have a signal.

        Where the EOG or the EMG is lost, the epochs are staged without that channel.
        """
        epochs = {c.kind: _epochs(c) for c in channels if not c.fault}
        is_live = {kind: np.isfinite(rows).mean(axis=1) > 0.5 for kind, rows in epochs.items()}
        table = np.full((len(epochs["eeg"]), len(STAGES)), 1 / len(STAGES))
        is_waiting = is_live["eeg"].copy()
        for kinds in _CHOICES:
            if not set(kinds) <= set(epochs):
                continue
            has_all = np.all([is_live[kind] for kind in kinds], axis=0)
            if (due := has_all & is_waiting).any():
                staged = _stage({kind: epochs[kind][has_all] for kind in kinds})
                table[due] = staged[due[has_all]]
                is_waiting &= ~due
        stages = [array_channel(s, table[:, k], 1 / _EPOCH, "") for k, s in enumerate(STAGES)]
        return [replace(stage, kind="other") for stage in stages]


def _epochs(channel: Channel) -> np.ndarray:
    size = _RATE * _EPOCH
    return channel.read(0, channel.length // size * size).reshape(-1, size)


def _stage(epochs: dict[str, np.ndarray]) -> np.ndarray:
    """The probabilities ``(N, stages)`` of each kind's epochs, laid end to end."""
    yasa, mne = optional("yasa", "yasa"), optional("mne", "yasa")
    info = mne.create_info([kind.upper() for kind in epochs], _RATE, list(epochs))
    volts = 1e-6 * np.stack([bridged(rows.ravel()) for rows in epochs.values()])
    raw = mne.io.RawArray(volts, info, verbose="error")
    with warnings.catch_warnings(action="ignore"):  # of the release that fitted its trees
        staging = yasa.SleepStaging(raw, **{f"{kind}_name": kind.upper() for kind in epochs})
        return staging.predict().proba.rename(columns=_COLUMNS)[list(STAGES)].to_numpy()


class Relay(Model):
    """Hands on the probabilities that the night step has made."""

    learns_by_gradient = False

    def probabilities(self, inputs: Tensor) -> dict[str, Tensor]:
        return {"stage": inputs.mT}


METHOD = Method(
    channels=list(_CHANNELS),
    optional_channels=True,
    rate=_RATE,
    steps={"yasa": {"_target_": f"{__name__}.Staging"}},
    windows={"_target_": "somnotorch.data.Windows", "length": _EPOCH, "cover_edges": False},
    outputs=["stage"],
    model={"_target_": f"{__name__}.Relay"},
)


def checkpoint() -> Checkpoint:
    """What a checkpoint of this model would hold."""
    origin = {
        "experiment": f"YASA {optional('yasa', 'yasa').__version__} (Vallat and Walker 2021)",
        "data": "NSRR cohorts, by YASA's authors",
        "simulated": False,
        "protocol": "YASA's",
    }
    kinds = list(_CHANNELS.values())
    return Checkpoint(
        method=METHOD, kinds=kinds, shape=[len(STAGES), 1], origin=origin, members=[{}]
    )
