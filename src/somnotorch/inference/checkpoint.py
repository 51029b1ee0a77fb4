"""Checkpoint files: tensors and plain values only. ``docs/checkpoints.md`` gives the format."""

import pickle
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

import somnotorch
from somnotorch.config.building import METHOD_KEYS
from somnotorch.config.trust import own_part
from somnotorch.data.pipeline import Pipeline
from somnotorch.errors import CheckpointError
from somnotorch.evaluation.calibration import Calibration
from somnotorch.files import atomic

FORMAT = 2
KEY = "somnotorch"
ADDED_IN_FORMAT_2: dict[str, Any] = {"rates": {}, "subsets": []}


def describe(pipeline: Pipeline, shape: Sequence[int], origin: Mapping[str, Any]) -> dict[str, Any]:
    """All that a checkpoint holds beside the weights."""
    return {
        "format": FORMAT,
        "version": somnotorch.__version__,
        "config": {key: pipeline.config[key] for key in METHOD_KEYS}
        | {"units": dict(pipeline.units), "model": _for_prediction(pipeline.config["model"])},
        "feature_state": {name: value.cpu() for name, value in pipeline.feature_state().items()},
        "kinds": list(pipeline.montage.kinds),
        "shape": list(shape),
        "labels": {
            t.output: {"target": t.name, "meaning": t.meaning, "classes": list(t.classes)}
            for t in pipeline.targets
        },
        "calibration": {},
        "origin": dict(origin),
    }


def _for_prediction(model: Mapping[str, Any]) -> dict[str, Any]:
    """Without the classes that only training builds, for which a user would have to give trust."""
    if not own_part(str(model.get("_target_"))):
        return dict(model)
    return {
        key: value
        for key, value in model.items()
        if key not in ("loss", "optimizer", "scheduler") or "_target_" not in (value or ())
    }


def write(path: Path, contents: Mapping[str, Any]) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(contents, file)


def read(path: Path) -> dict[str, Any]:
    """Load a checkpoint after checking its CRCs, which ``torch.load`` does not."""
    if not path.is_file():
        raise CheckpointError(path, "is not a file. Pass a run's best.ckpt.")
    try:
        with zipfile.ZipFile(path) as archive:
            if member := archive.testzip():
                raise zipfile.BadZipFile(f"{member} fails its checksum")
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        cause = "holds Python objects beside tensors and plain values, and is not loaded."
        raise CheckpointError(path, cause) from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        RuntimeError,
        OSError,
        EOFError,
        ValueError,
        KeyError,
    ) as e:
        cause = f"is damaged or is no checkpoint ({str(e)[:100]}). Copy it again."
        raise CheckpointError(path, cause) from e
    description = contents.get(KEY) if isinstance(contents, dict) else None
    if not isinstance(description, dict) or not isinstance(description.get("format"), int):
        raise CheckpointError(path, "was not written by somnotorch. Pass a run's best.ckpt.")
    if description["format"] > FORMAT:
        cause = f"has format {description['format']}, and this somnotorch reads up to {FORMAT}."
        raise CheckpointError(path, f"{cause} Upgrade somnotorch.")
    if description["format"] == 1 and isinstance(config := description.get("config"), dict):
        # Format 2 added these, and settings of parts whose defaults are format 1's behaviour.
        description |= {"format": FORMAT, "config": ADDED_IN_FORMAT_2 | config, "feature_state": {}}
    return contents


def members(contents: Mapping[str, Any]) -> list[dict[str, torch.Tensor]]:
    """The weights of each model of an ensemble; most checkpoints have one."""
    return [contents["state_dict"], *contents.get("ensemble", [])]


def calibrations(contents: Mapping[str, Any]) -> dict[str, Calibration]:
    return {
        output: Calibration(**fields) for output, fields in contents[KEY]["calibration"].items()
    }


def combine(
    parts: Sequence[Mapping[str, Any]], calibration: Mapping[str, Calibration]
) -> dict[str, Any]:
    """One checkpoint for prediction, of all the parts' members and without optimiser state."""
    first, *others = [member for part in parts for member in members(part)]
    description = parts[0][KEY] | {"calibration": {o: asdict(c) for o, c in calibration.items()}}
    return {KEY: description, "state_dict": first, "ensemble": others}
