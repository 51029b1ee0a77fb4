"""Where a night's channels have nothing to score."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from somnotorch.recording.channel import Channel
from somnotorch.recording.quality import dead_seconds
from somnotorch.recording.track import Spans, mask_of, runs_of, total_seconds, union
from somnotorch.runtime.errors import UnusableError

_BRIDGED = 10  # seconds without any signal that a model is left to bridge
_MIN_SIGNAL = 10  # seconds of signal, under which a night has none
_CHANGE = 300  # seconds without a channel, from which the model counts as running without it


@dataclass(frozen=True)
class Coverage:
    """`dead` is where every channel is flat or missing, and `lacking` where each is for long."""

    dead: Spans
    lacking: Mapping[str, Spans]

    @classmethod
    def of(
        cls, source: str, channels: Sequence[Channel], duration: float, by_channel: bool
    ) -> "Coverage":
        """Unless `by_channel`, channels are read only until all the night has some signal."""
        seconds = max(1, math.floor(duration + 1e-6))
        dead = np.ones(seconds, bool)
        lacking = {}
        # A saturation may rightly rest for an hour, and so is no proof that the others are alive.
        for channel in sorted(channels, key=lambda channel: channel.kind == "spo2"):
            if by_channel or len(runs_of(dead, min(_BRIDGED, seconds))):
                own = dead_seconds(channel, seconds)
                dead &= own
                lacking[channel.label] = _spans(own, min(_CHANGE, seconds), duration)
        if (~dead).sum() < min(_MIN_SIGNAL, seconds):
            names = ", ".join(channel.label for channel in channels)
            cause = f"has nothing usable: the model's channels ({names}) are flat or missing"
            raise UnusableError(source, f"{cause} throughout. Check the sensors and the export.")
        return cls(_spans(dead, _BRIDGED, duration), lacking if by_channel else {})

    def needing(self, source: str, essential: Sequence[str], duration: float) -> "Coverage":
        """A copy that is also dead where all of the `essential` channels are lacking."""
        present = [name for name in essential if name in self.lacking]
        if not present:
            return self
        without_any = self.stretches(present, duration).get((), [])
        dead = union([*self.dead, *without_any])
        if duration - total_seconds(dead) < min(_MIN_SIGNAL, duration):
            cause = f"has no signal in {' or '.join(present)}, which the model needs."
            raise UnusableError(source, f"{cause} Check the sensors and the export.")
        return Coverage(dead, self.lacking)

    def stretches(self, present: Sequence[str], duration: float) -> dict[tuple[str, ...], Spans]:
        """The stretches in which each subset of the `present` channels is all that there is."""
        seconds = math.ceil(duration)
        lacking = [mask_of(self.lacking.get(name, ()), seconds) for name in present]
        # Each second gets a code, with one bit for each channel that it lacks.
        codes = sum(mask * 2**bit for bit, mask in enumerate(lacking))
        stretches = {}
        for code in np.unique(codes).tolist():
            subset = tuple(name for bit, name in enumerate(present) if not code >> bit & 1)
            stretches[subset] = _spans(codes == code, 1, duration)
        return stretches


def _spans(mask: np.ndarray, shortest: int, duration: float) -> Spans:
    runs = runs_of(mask, shortest).tolist()
    return [(float(a), duration if b == len(mask) else float(b)) for a, b in runs]
