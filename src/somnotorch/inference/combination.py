"""Several models as one."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from somnotorch.inference.base import BasePredictor, Findings
from somnotorch.inference.output import Output
from somnotorch.inference.prediction import joined_origin
from somnotorch.inference.predictor import Predictor
from somnotorch.recording.channel import Channel
from somnotorch.recording.signals import Recording
from somnotorch.recording.targets import Target
from somnotorch.runtime.errors import (
    ChannelError,
    ConfigError,
    DataError,
    InputError,
    LackingChannelError,
)


class Member(NamedTuple):
    """A model in a combination. `outputs` has the name that each of its outputs gets there."""

    name: str
    predictor: Predictor
    outputs: Mapping[str, str]


def names_in_combination(targets: Sequence[Target], *, has_aasm_arousals: bool) -> dict[str, str]:
    """Beside the AASM's arousals, the Challenge's become the output ``rera``."""
    return {t.output: "rera" if t.is_rera and has_aasm_arousals else t.output for t in targets}


class Combination(BasePredictor):
    """Scores a night with several models. Each output comes from the first that gives it.

    `load` makes one, from a list of models or from the name ``psg``.

    Attributes
    ----------
    members : list of Member
    forgiving : bool
        Whether a model that cannot score a night is left out of it, and is no error.
    unavailable : dict
        Why each model that could not be loaded is absent.
    """

    def __init__(
        self,
        members: Sequence[Member],
        *,
        forgiving: bool = False,
        unavailable: Mapping[str, str] | None = None,
    ) -> None:
        self.members = list(members)
        self.forgiving = forgiving
        self.unavailable = dict(unavailable or {})
        self.origin = joined_origin([member.predictor.origin for member in members])

    def embed(self, recording: Any, *, member: int = 0) -> Any:
        """Refused, because a hidden layer belongs to one network."""
        names = ", ".join(one.name for one in self.members)
        raise ConfigError("embed", f"needs one model. Load one of {names} alone.")

    @property
    def targets(self) -> Sequence[Target]:
        targets: dict[str, Target] = {}
        for member in self.members:
            for target in member.predictor.targets:
                name = member.outputs[target.output]
                targets.setdefault(name, replace(target, output=name))
        return list(targets.values())

    def findings(self, recording: Recording, *, explain: bool) -> Findings:
        return self.combine(recording, lambda one: one.findings(recording, explain=explain))

    def combine(
        self, recording: Recording, findings_of: Callable[[Predictor], Findings]
    ) -> Findings:
        """Join the members' findings. One that would add no output is not asked for them."""
        outputs: dict[str, Output] = {}
        saturation = None
        reasons = dict(self.unavailable)
        for member in self.members:
            if set(member.outputs.values()) <= set(outputs):
                continue
            try:
                found = findings_of(member.predictor)
            except (ChannelError, DataError) as error:
                if not self.forgiving:
                    raise
                reasons[member.name] = _reason(error, recording)
                continue
            for output in found.outputs:
                name = member.outputs[output.name]
                outputs.setdefault(name, output.renamed(name))
            if saturation is None:
                saturation = found.saturation
        left_out = [f"the model {name} is left out: {why}" for name, why in reasons.items()]
        if not outputs:
            cause = " ".join(f"For {name}, {why}" for name, why in reasons.items())
            raise DataError(recording.source, f"can be scored by none of the models. {cause}")
        return Findings(list(outputs.values()), saturation, left_out)

    def signals(self, recording: Recording, kind: str | None = None) -> list[Channel]:
        channels: dict[str, Channel] = {}
        for member in self.members:
            with contextlib.suppress(ChannelError):  # that model is left out
                for channel in member.predictor.signals(recording, kind):
                    channels.setdefault(channel.label, channel)
        return list(channels.values())


def _reason(error: InputError, recording: Recording) -> str:
    subject = "the recording" if error.source in (recording.source, recording.name) else "it"
    return f"{subject} {error.lack if isinstance(error, LackingChannelError) else error.cause}"
