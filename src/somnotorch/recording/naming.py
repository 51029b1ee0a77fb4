"""What a channel's label means, and which channels of a file give a wanted one."""

import functools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from somnotorch.errors import ConfigError

KINDS = ("eeg", "eog", "emg", "ecg", "effort", "airflow", "spo2", "pressure", "pulse", "other")

_SITE = r"(?:fp|af|fc|ft|cp|tp|po|f|c|t|p|o)(?:z|10|[1-9])"
_SHARED_REFERENCE = "ref|cle|ler|avg|le"
_TYPE_PREFIX = re.compile(r"^(?:eeg|eog|emg|resp|pol|sao2|spo2)(?=.*[a-z])")


def squash(label: str) -> str:
    """A label without case, punctuation or the number that tells duplicates apart."""
    return re.sub(r"#\d+$|[\W_]", "", label.casefold())


def _forms(label: str) -> set[str]:
    return {squash(label), _TYPE_PREFIX.sub("", squash(label))}


@dataclass(frozen=True)
class Match:
    """A wanted channel is ``plus - minus``; either label may be absent."""

    plus: str | None
    minus: str | None = None

    def __str__(self) -> str:
        if self.minus is None:
            return str(self.plus)
        return f"{self.plus} minus {self.minus}" if self.plus else f"{self.minus}, inverted"


class Spellings:
    """The table in ``spellings.yaml``, with a user's additions."""

    def __init__(self, tables: Sequence[dict[str, Any]]) -> None:
        #: The standard names.
        self.names: list[str] = []
        self._tiers: dict[str, tuple[set[str], set[str]]] = {}
        self._kinds: dict[str, str] = {}
        self._any: dict[str, tuple[list[str], list[str]]] = {}
        self._electrodes: dict[str, str] = {}
        self._patterns: list[tuple[str, re.Pattern[str]]] = []
        for table in tables:
            self._add(table)
        electrode = "|".join([*map(re.escape, self._electrodes), _SITE])
        self._pair = re.compile(f"({electrode})({electrode}|{_SHARED_REFERENCE})?")

    def _add(self, table: dict[str, Any]) -> None:
        if unknown := set(table) - {"channels", "any", "electrodes", "kinds"}:
            raise ValueError(f"unknown section {unknown.pop()!r}")
        for name, entry in table.get("channels", {}).items():
            if (
                not set(entry) <= {"kind", "spellings", "also"}
                or entry.get("kind", "eeg") not in KINDS
            ):
                raise ValueError(f"{name} takes spellings, also and a kind out of {KINDS}")
            self.names += [name] * (squash(name) not in self._tiers)
            first, second = self._tiers.setdefault(squash(name), ({squash(name)}, set()))
            first.update(map(squash, _strings(entry.get("spellings", []))))
            second.update(map(squash, _strings(entry.get("also", []))))
            kind = entry.get("kind") or self._kinds.get(
                squash(name), "eeg" if "-" in name else "other"
            )
            self._kinds |= dict.fromkeys(first | second, kind)
        for name, entry in table.get("any", {}).items():
            self._any[squash(name)] = (entry["kinds"], entry["prefer"])
        for name, others in table.get("electrodes", {}).items():
            self._electrodes |= dict.fromkeys(map(squash, [name, *_strings(others)]), squash(name))
        kinds = table.get("kinds", {}).items()
        self._patterns[:0] = [(k, re.compile(p)) for k, patterns in kinds for p in patterns]

    def derivation(self, label: str) -> tuple[str, str] | None:
        """The electrode and the reference (``""`` if not stated) that a label names."""
        for form in _forms(label):
            if found := self._pair.fullmatch(form):
                first, second = found[1], found[2] or ""
                return self._electrodes.get(first, first), self._electrodes.get(second, second)
        return None

    def kind(self, label: str) -> str:
        """One of `KINDS`."""
        for form in sorted(_forms(label), key=len):
            if form in self._kinds:
                return self._kinds[form]
        if pair := self.derivation(label):
            return "eog" if pair[0] in ("e1", "e2") else "emg" if "chin" in pair[0] else "eeg"
        text = label.casefold()
        return next((kind for kind, pattern in self._patterns if pattern.search(text)), "other")

    def find(self, wanted: str, labels: Sequence[str]) -> list[Match]:
        """The best ways to get `wanted` out of `labels`. More than one means it is ambiguous."""
        if wanted in labels:
            return [Match(wanted)]
        names = _forms(wanted)
        first, second = next((t for t in self._tiers.values() if names & t[0]), (set(), set()))
        if "#" in wanted:
            return []
        return (
            [Match(label) for label in labels if squash(label) == squash(wanted)]
            or [Match(label) for label in labels if _forms(label) & first]
            or self._by_electrodes(wanted, labels)
            or [Match(label) for label in labels if _forms(label) & second]
            or self._by_kind(wanted, labels)
        )

    def _by_electrodes(self, wanted: str, labels: Sequence[str]) -> list[Match]:
        if not (pair := self.derivation(wanted)):
            return []
        pairs = {label: found for label in labels if (found := self.derivation(label))}
        return (
            [Match(label) for label, found in pairs.items() if found == pair]
            or [Match(None, label) for label, found in pairs.items() if found == pair[::-1]]
            or [
                Match(plus, minus)
                for plus, a in pairs.items()
                for minus, b in pairs.items()
                if (a[0], b[0]) == pair and a[1] == b[1]
            ]
        )

    def _by_kind(self, wanted: str, labels: Sequence[str]) -> list[Match]:
        kinds, preferred = self._any.get(squash(wanted), ([], []))
        candidates = [Match(label) for label in labels if self.kind(label) in kinds]
        if len(candidates) <= 1:
            return candidates
        return next(filter(None, (self.find(name, labels) for name in preferred)), candidates)


def _strings(values: object) -> list[str]:
    if not isinstance(values, list):
        raise ValueError(f"{values!r} must be a list, in square brackets")
    return [str(value) for value in values]


def load_spellings(extra: str | Path | None = None) -> Spellings:
    """The built-in spellings, with those of `extra` or of the file ``SOMNOTORCH_SPELLINGS``."""
    return _load(extra or os.environ.get("SOMNOTORCH_SPELLINGS"))


@functools.cache
def _load(extra: str | Path | None) -> Spellings:
    paths = [Path(__file__).with_name("spellings.yaml"), *([Path(extra)] if extra else [])]
    try:
        return Spellings([yaml.safe_load(path.read_bytes()) or {} for path in paths])
    except (
        OSError,
        yaml.YAMLError,
        ValueError,
        TypeError,
        AttributeError,
        KeyError,
        re.error,
    ) as e:
        cause = f"is not a table of spellings ({e}). Follow the form of {paths[0]}."
        raise ConfigError(paths[-1], cause) from e
