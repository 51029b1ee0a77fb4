"""Staging the rest of a night from the part that is scored."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from somnotorch.config.building import build_pipeline
from somnotorch.data.datamodule import Loader, SleepDataModule
from somnotorch.data.montage import MontageSettings
from somnotorch.data.prepared import Night, Portion
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, construct, require, warn
from somnotorch.evaluation.curve import Frames
from somnotorch.inference import checkpoint
from somnotorch.inference.prediction import Prediction
from somnotorch.inference.predictor import Predictor
from somnotorch.recording.scoring import STAGES
from somnotorch.recording.track import epochs
from somnotorch.training.fit import untrained_model
from somnotorch.training.plan import available_channels


class Completer(Predictor):
    """A model of one night, fitted on its scored epochs. Those keep the scorer's stages."""

    def __init__(self, config: Mapping[str, Any], record: Record, device: torch.device) -> None:
        choices = construct(MontageSettings, config["montage"], "montage")
        channels = available_channels(config, [record], choices)
        pipeline = build_pipeline({**config, "channels": channels}, choices)
        night = self._night = Night.of(pipeline, *record.open(), device)
        require(pipeline.outputs == ["stage"], "experiment", "must be one of the Sleep Indices.")
        part = Portion(night, Portion(night).labelled(pipeline)[0])
        loader = construct(Loader, config["loader"], "loader")
        data = SleepDataModule.of_fold(
            pipeline, {"train": [part], "val": []}, loader, config["seed"]
        )
        absent = [
            stage for stage, n in zip(STAGES, data.windows.counts["stage"], strict=True) if not n
        ]
        if len(absent) > len(STAGES) - 2:
            raise DataError(
                record.scorings[0], "has fewer than two stages. Score more of the night."
            )
        if absent:
            warn(
                record.scorings[0], f"has no {' or '.join(absent)}, so no epoch will be staged so."
            )
        model = untrained_model(data, device)
        model.prepare(data)
        origin = {"experiment": config["experiment_name"], "data": "the scored part of this night"}
        origin |= {"simulated": record.is_simulated, "protocol": "within the night"}
        contents = {checkpoint.KEY: checkpoint.describe(pipeline, model.interface.shape, origin)}
        super().__init__(contents | {"state_dict": model.state_dict()}, choices, device)

    def predict(self, recording: Any, *, explain: bool = False) -> Prediction:
        night = self._night
        guessed = self.estimates(night)["stage"]
        starts, ends = epochs(night.duration)
        scored = night.truth["stage"].majority(starts, ends, len(STAGES))
        values = np.where(scored[:, None] >= 0, np.eye(len(STAGES))[scored], guessed.curve().values)
        known = np.isfinite(values[:, 0])
        estimate = replace(
            guessed, frames=Frames(starts[known], ends[known], values[known]), dead=()
        )
        return Prediction(
            night.name, night.duration, night.gaps, night.mapping, self.origin, {"stage": estimate}
        )
