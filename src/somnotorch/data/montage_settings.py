"""What a user says of a montage, and checking it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from somnotorch.recording.naming import KINDS, squash
from somnotorch.runtime.errors import ConfigError, require, suggest
from somnotorch.steps.heart import HEART_RATE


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


def checked_rates(rates: Mapping[str, int | None]) -> dict[str, int]:
    kinds = (*KINDS, "level")
    for kind, rate in rates.items():
        require(kind in kinds, f"rates.{kind}", f"is no kind. {suggest(kind, kinds)}")
        is_whole = rate is None or (isinstance(rate, int) and rate > 0)
        require(is_whole, f"rates.{kind}", f"must be whole Hz, not {rate!r}.")
    return {kind: rate for kind, rate in rates.items() if rate}


def settable_names(names: Sequence[str]) -> dict[str, str]:
    """The channels that ``montage.map`` and ``montage.units`` can name, by plainest spelling."""
    known = [*names, "ECG"] if HEART_RATE in names else names
    return {squash(name): name for name in known}


def by_channel(table: str, values: Mapping[str, str], names: Sequence[str]) -> dict[str, str]:
    """A user's table with the method's own spelling of each channel's name."""
    spelt = settable_names(names)
    for key in values:
        if squash(str(key)) not in spelt:
            cause = f"is no channel of this model. {suggest(key, spelt.values())}"
            raise ConfigError(f"montage.{table}.{key}", cause)
    return {spelt[squash(str(key))]: str(value) for key, value in values.items()}
