"""YASA's sleep stager (Vallat and Walker 2021), as a night step and a model of our pipeline."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from somnotorch.config.method import Method
from somnotorch.inference.checkpoint import Checkpoint
from somnotorch.models.base import Model
from somnotorch.recording.channel import Channel, array_channel
from somnotorch.recording.scoring import STAGES
from somnotorch.runtime.errors import optional
from somnotorch.steps.base import ChannelRules, Layout, Step, bridged

_RATE, _EPOCH = 100, 30
_CHANNELS = {"EEG": "eeg", "EOG": "eog", "Chin1-Chin2": "emg"}
_COLUMNS = {"WAKE": "W", "REM": "R"}


class Staging(Step):
    """Gives a row for each stage, with YASA's probability every 30 s."""

    rules = ChannelRules(required=["EEG"], essential=["EEG"], dispensable=["EOG", "Chin1-Chin2"])

    def layout(self, before: Layout) -> Layout:
        return Layout(list(STAGES), ["other"] * len(STAGES), 1 / _EPOCH)

    def __call__(self, channels: list[Channel], device: torch.device) -> list[Channel]:
        yasa, mne = optional("yasa", "yasa"), optional("mne", "yasa")
        rows = {c.kind: 1e-6 * bridged(c.read()) for c in channels if not c.fault}
        rows = {kind: values for kind, values in rows.items() if np.ptp(values)}
        info = mne.create_info([kind.upper() for kind in rows], _RATE, list(rows))
        raw = mne.io.RawArray(np.stack(list(rows.values())), info, verbose="error")
        with warnings.catch_warnings(action="ignore"):  # of the release that fitted its trees
            staging = yasa.SleepStaging(raw, **{f"{kind}_name": kind.upper() for kind in rows})
            table = staging.predict().proba.rename(columns=_COLUMNS)
        stages = [array_channel(s, table[s].to_numpy(), 1 / _EPOCH, "") for s in STAGES]
        return [replace(stage, kind="other") for stage in stages]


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
