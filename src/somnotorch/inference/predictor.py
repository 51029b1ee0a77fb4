"""Scoring recordings with a checkpoint."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from somnotorch.config.building import build_model, build_pipeline
from somnotorch.config.trust import check_own
from somnotorch.data.montage import MontageSettings
from somnotorch.data.prepared import Night, Portion
from somnotorch.errors import CheckpointError, ConfigError
from somnotorch.evaluation.calibration import Calibration
from somnotorch.formats.read import read_recording
from somnotorch.inference import checkpoint
from somnotorch.inference.prediction import Prediction
from somnotorch.models.base import Model
from somnotorch.recording.naming import load_spellings


def load(
    path: str | Path,
    *,
    device: str | torch.device = "auto",
    trust: bool = False,
    channels: Sequence[str] | None = None,
    montage: Mapping[str, Any] | None = None,
) -> "Predictor":
    """Open a checkpoint.

    Parameters
    ----------
    device : str
        ``auto`` takes a CUDA GPU if there is one.
    trust : bool
        Let the checkpoint build classes from outside somnotorch, which can run any code.
    channels : list of str, optional
        Channels to use in place of the model's own, in its order. For a model whose channels are
        optional, the only ones to use.
    montage : dict, optional
        ``map`` and ``units``, each by the model's channel names, and a ``spellings`` file.
    """
    contents = checkpoint.read(Path(path))
    if not trust:
        check_own(contents[checkpoint.KEY], path)
    try:
        choices = MontageSettings(**(montage or {}))
    except TypeError as error:
        raise ConfigError("montage", "takes map, units and spellings.") from error
    try:
        if channels is not None:
            choices = _with_channels(choices, channels, contents[checkpoint.KEY])
        return Predictor(contents, choices, pick_device(device))
    except (KeyError, TypeError, AttributeError, RuntimeError) as error:
        cause = f"does not hold a whole model ({str(error).splitlines()[0]}). Train it again."
        raise CheckpointError(path, cause) from error


def pick_device(name: str | torch.device) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ConfigError("device", f"{name} is not available here. Use auto or cpu.") from error


def _with_channels(
    choices: MontageSettings, channels: Sequence[str], description: dict
) -> MontageSettings:
    own, kinds = description["config"]["channels"], description["kinds"]
    if not description["config"]["optional_channels"]:
        if len(channels) != len(own) or (set(channels) == set(own) and list(channels) != own):
            raise ConfigError(
                "channels", f"must stand for the model's, in order: {', '.join(own)}."
            )
        return replace(choices, map=dict(zip(own, channels, strict=True)) | dict(choices.map))
    spellings, slots = load_spellings(choices.spellings), {n: n for n in channels if n in own}
    for name in (name for name in channels if name not in own):
        kind = spellings.kind(name)
        free = [n for n, k in zip(own, kinds, strict=True) if k == kind and n not in slots]
        if not free:
            raise ConfigError(
                "channels", f"{name} has no place among the model's: {', '.join(own)}."
            )
        slots[next((n for n in free if spellings.find(n, [name])), free[0])] = name
    return replace(choices, map=slots | dict(choices.map), only=list(slots))


class Predictor:
    """A checkpoint's pipeline and models, on a device. Made by `load`."""

    def __init__(
        self, contents: Mapping[str, Any], choices: MontageSettings, device: torch.device
    ) -> None:
        description = contents[checkpoint.KEY]
        self.device = device
        self.calibrations = checkpoint.calibrations(contents)
        self.origin = description["origin"] | {"members": len(checkpoint.members(contents))}
        self.pipeline = build_pipeline(
            description["config"], replace(choices, kinds=description["kinds"])
        )
        self.models: list[Model] = []
        with torch.random.fork_rng([]):  # initial weights must not use up the caller's seed
            for weights in checkpoint.members(contents):
                model = build_model(self.pipeline, tuple(description["shape"]))
                model.load_state_dict(weights)
                self.models.append(model.to(device).eval())
        columns = [model.columns() for model in self.models]
        if None not in columns:
            self.pipeline.restrict(sorted({c for used in columns for c in used or ()}))

    @property
    def channels(self) -> list[str]:
        """The channels that the model reads."""
        montage = self.pipeline.montage
        return [name for name in montage.names if name not in montage.unused]

    @property
    def outputs(self) -> list[str]:
        """Some of arousal, apnea, stage and drowsiness."""
        return self.pipeline.outputs

    def predict(self, recording: Any, *, explain: bool = False) -> Prediction:
        """Score a `Recording`, a file or an MNE ``Raw``.

        With `explain`, a model whose channels are optional also says which drove each event.
        """
        recording = read_recording(recording)
        night = Night.of(self.pipeline, recording, None, self.device)
        return self._prediction(night, explain)

    def _prediction(self, night: Night, explain: bool) -> Prediction:
        def scorer(inputs: Tensor) -> dict[str, Tensor]:
            return ensemble_mean(self.models, inputs, explain=explain)

        estimates = Portion(night).estimates(self.pipeline, scorer, self.device)
        estimates = {
            name: replace(e, calibration=self.calibrations.get(e.target.output, Calibration()))
            for name, e in estimates.items()
        }
        return Prediction(
            night.name, night.duration, night.gaps, night.mapping, self.origin, estimates
        )


def ensemble_mean(
    models: Sequence[Model], inputs: Tensor, *, explain: bool = False
) -> dict[str, Tensor]:
    results = [m.explained(inputs) if explain else m.probabilities(inputs) for m in models]
    return {name: torch.stack([result[name] for result in results]).mean(0) for name in results[0]}
