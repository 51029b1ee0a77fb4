"""A run's ``environment.json``: how it was made, and how that differs from another run."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from somnotorch.errors import FormatError
from somnotorch.runtime import distributed
from somnotorch.runtime.environment import device_name, git_state, versions
from somnotorch.runtime.files import to_json, write_text

FORMAT = 1
_NAME = "environment.json"


def write_environment(folder: Path, config: Mapping[str, Any], device: torch.device) -> None:
    """A run that is resumed in another way keeps the ``earlier`` ones too."""
    now = {
        "format": FORMAT,
        "command": config.get("command"),
        "versions": versions(),
        "device": device_name(device),
        "processes": distributed.world_size(),
        "git": git_state(),
    }
    before = read_environment(folder) or dict(now)
    earlier = before.pop("earlier", []) + ([] if before == now else [before])
    write_text(folder / _NAME, to_json(now | ({"earlier": earlier} if earlier else {})))


def read_environment(folder: Path) -> dict[str, Any] | None:
    """None for a run of a release that did not write it."""
    if not (path := folder / _NAME).is_file():
        return None
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError) as error:
        raise FormatError(path, "is damaged. Remove it, or copy it again.") from error


def environment_differences(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> list[str]:
    """Such as ``torch 2.11, not 2.10``. The commands always differ, and so are left out."""
    first, second = _traits(ours), _traits(theirs)
    differing = [key for key in first if first[key] != second.get(key, first[key])]
    return [f"{key} {first[key]}, not {second[key]}" for key in differing]


def _traits(environment: Mapping[str, Any]) -> dict[str, Any]:
    commit = "none"
    if git := environment.get("git"):
        commit = git["commit"][:10] + (" with changes" if git["has_changes"] else "")
    device = {"device": environment.get("device"), "git commit": commit}
    return {**environment.get("versions", {}), **device}
