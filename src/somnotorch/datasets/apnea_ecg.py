"""Who is who in PhysioNet's Apnea-ECG Database (Penzel et al. 2000)."""

import re
from dataclasses import replace
from pathlib import Path

from somnotorch.datasets.record import Record
from somnotorch.formats.fields import read_bytes
from somnotorch.formats.text import read_lines
from somnotorch.runtime.errors import warn

_TABLE = "additional-information.txt"
_COPIES = {"c06": "c05"}  # one recording, whose two rows in the table differ


def identified(records: list[Record], root: Path) -> list[Record]:
    """The nights with their subjects and official split, without their twins such as ``a01r``."""
    nights = [record for record in records if not re.search(r"\de?r$", record.path.stem)]
    subjects = _subjects(nights[0].path.with_name(_TABLE) if nights else root / _TABLE)
    return [
        replace(
            record,
            subject=subjects.get(_COPIES.get(name, name), _COPIES.get(name, name)),
            split="test" if name.startswith("x") else "train",
        )
        for record in nights
        for name in [record.path.stem.lower()]
    ]


def _subjects(path: Path) -> dict[str, str]:
    """Nights with the same age, sex, height and weight are one person's, named by the first."""
    if not path.is_file():
        warn(path, "is absent, so the nights of one person cannot be kept on one side of a split.")
        return {}
    rows = [line.split() for line in read_lines(path, read_bytes(path))]
    people = {
        r[0]: tuple(r[8:]) for r in rows if len(r) == 12 and re.fullmatch(r"[abcx]\d\d", r[0])
    }
    first = {person: name for name, person in reversed(people.items())}
    return {name: first[person] for name, person in people.items()}
