"""Where a night's channels have nothing to score."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from somnotorch.errors import UnusableError
from somnotorch.recording.channel import Channel
from somnotorch.recording.quality import dead_seconds
from somnotorch.recording.track import mask_of, runs_of

Spans = list[tuple[float, float]]

_BRIDGED = 10  # seconds without any signal that a model is left to bridge
_LEAST = 10  # seconds of signal, under which a night has none
_CHANGE = 300  # seconds without a channel, from which the model counts as running without it


@dataclass(frozen=True)
class Coverage:
    """`dead` is where every channel is flat or missing, and `lacking` where each is for long."""

    dead: Spans
    lacking: Mapping[str, Spans]

    @classmethod
    def of(
        cls, source: str, channels: Sequence[Channel], duration: float, *, each: bool
    ) -> "Coverage":
        """Unless `each` channel is asked for, they are read only until all the night is covered."""
        seconds = max(1, math.floor(duration + 1e-6))
        dead, lacking = np.ones(seconds, bool), {}
        # A saturation may rightly rest for an hour, and so is no proof that the others are alive.
        for channel in sorted(channels, key=lambda channel: channel.kind == "spo2"):
            if each or len(runs_of(dead, min(_BRIDGED, seconds))):
                dead &= (own := dead_seconds(channel, seconds))
                lacking[channel.label] = _spans(own, min(_CHANGE, seconds), duration)
        if (~dead).sum() < min(_LEAST, seconds):
            names = ", ".join(channel.label for channel in channels)
            cause = f"has nothing usable: the model's channels ({names}) are flat or missing"
            raise UnusableError(source, f"{cause} throughout. Check the sensors and the export.")
        return cls(_spans(dead, _BRIDGED, duration), lacking if each else {})

    def stretches(self, present: Sequence[str], duration: float) -> dict[tuple[str, ...], Spans]:
        """The stretches in which each subset of the `present` channels is all that there is."""
        seconds = math.ceil(duration)
        lacking = [mask_of(self.lacking.get(name, ()), seconds) for name in present]
        codes = sum(mask * 2**bit for bit, mask in enumerate(lacking))
        return {
            tuple(name for bit, name in enumerate(present) if not code >> bit & 1): _spans(
                codes == code, 1, duration
            )
            for code in np.unique(codes).tolist()
        }


def _spans(mask: np.ndarray, least: int, duration: float) -> Spans:
    runs = runs_of(mask, least).tolist()
    return [(float(a), duration if b == len(mask) else float(b)) for a, b in runs]
