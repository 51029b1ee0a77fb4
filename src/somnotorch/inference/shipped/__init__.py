"""The models that come with somnotorch. Each has a card, ``NAME.yaml``, and most have weights."""

from os import PathLike
from pathlib import Path
from typing import Any

import yaml

from somnotorch.runtime.errors import CheckpointError, suggest

_HERE = Path(__file__).parent
NAMES = ("apnea", "drowsiness", "yasa")


def is_name(model: str | PathLike[str]) -> bool:
    """Whether `model` names a shipped model. It does not if a file has that name."""
    return str(model) in NAMES and not Path(model).is_file()


def find(model: str | PathLike[str]) -> Path:
    """The file that defines a model: the user's checkpoint, or a shipped one."""
    if is_name(model):
        return _HERE / f"{model}.{'yaml' if str(model) == 'yasa' else 'ckpt'}"
    if not (path := Path(model).expanduser()).is_file():
        cause = "is not a file. Pass a run's best.ckpt, or a shipped model's name."
        raise CheckpointError(model, f"{cause} {suggest(model, NAMES)}")
    return path


def card(name: str) -> dict[str, Any]:
    """A shipped model's card, by its headings."""
    if name not in NAMES:
        raise CheckpointError(name, f"is no shipped model. {suggest(name, NAMES)}")
    return yaml.safe_load((_HERE / f"{name}.yaml").read_bytes())
