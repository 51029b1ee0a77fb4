"""What somnotorch raises, and warns of, when its input is at fault."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(Exception):
    """Bad input. The message names the file or setting, the cause and the remedy."""

    def __init__(self, source: object, cause: str) -> None:
        super().__init__(str(source), cause)
        self.source = str(source)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.source}: {self.cause}"


class FormatError(InputError):
    """A file is absent, damaged or not of the format that it claims."""


class ChannelError(InputError):
    """A channel is absent, ambiguous or unusable."""


class DataError(InputError):
    """The files are sound, but do not suit the job."""


class ConfigError(InputError):
    """A setting is unknown or has an impossible value."""


class CheckpointError(InputError):
    """A checkpoint is damaged, too new or not trusted."""


class InputWarning(UserWarning):
    """Something in the input was guessed, repaired or lost."""

    def __init__(self, source: object, cause: str = "") -> None:
        super().__init__(f"{source}: {cause}")
        self.cause = cause


def warn(source: object, cause: str) -> None:
    """Issue an `InputWarning` about a file or setting."""
    warnings.warn(InputWarning(source, cause), stacklevel=2)


def suggest(given: object, known: Iterable[str]) -> str:
    """Write the remedy for an unknown name."""
    names = sorted(known)
    close = difflib.get_close_matches(str(given), names, n=1)
    return (f"Did you mean {close[0]}? " if close else "") + f"Choose from: {', '.join(names)}."


def require(condition: object, setting: str, cause: str) -> None:
    """Raise a `ConfigError` about `setting` unless `condition` holds."""
    if not condition:
        raise ConfigError(setting, cause)
