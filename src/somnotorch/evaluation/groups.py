"""What a calibration, or a set of metrics, is about."""

import re
from typing import NamedTuple


class Group(NamedTuple):
    """One output, from all the model's `channels` or some, on all nights or one `cohort`'s."""

    output: str
    channels: tuple[str, ...] = ()
    cohort: str = ""

    @property
    def is_overall(self) -> bool:
        """Whether this is the output with all channels, on all nights."""
        return not self.channels and not self.cohort

    @property
    def prefix(self) -> str:
        """What stands before the group's keys in ``metrics.json``."""
        cohort = f"cohort_{self.cohort}/" if self.cohort else ""
        channels = f"only_{'+'.join(self.channels)}/" if self.channels else ""
        return cohort + channels

    def __str__(self) -> str:
        """The group's name in tables and in stored files, such as ``apnea from SaO2 in lab``."""
        channels = f" from {'+'.join(self.channels)}" if self.channels else ""
        cohort = f" in {self.cohort}" if self.cohort else ""
        return self.output + channels + cohort

    @classmethod
    def from_stored(cls, name: str) -> "Group":
        """Undo ``str(group)``. Only the readers of stored files need this."""
        found = re.fullmatch(r"(\S+)(?: from (.*?))?(?: in (.*))?", name, re.DOTALL)
        if found is None:
            raise ValueError(f"{name!r} names no output")
        output, channels, cohort = found.groups()
        return cls(output, tuple(channels.split("+")) if channels else (), cohort or "")
