"""``load_from_checkpoint`` of our LightningModules, as safe as `somnotorch.load`."""

import shutil
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import torch

from somnotorch.config.building import build_model, build_task, find_class
from somnotorch.config.trust import untrusted
from somnotorch.data.montage import MontageSettings
from somnotorch.inference import checkpoint
from somnotorch.inference.checkpoint import Checkpoint
from somnotorch.models.base import Model
from somnotorch.runtime.errors import CheckpointError, require, warn

M = TypeVar("M", bound=Model)

#: The keys under which Lightning looks for a module's arguments.
_HYPERPARAMETERS = ("hyper_parameters", "hparams", "module_arguments")


def load_module(
    cls: type[M],
    lightnings_own: Callable[..., M],
    source: Any,
    map_location: Any = None,
    hparams_file: Any = None,
    strict: bool | None = None,
    weights_only: bool | None = None,
    *,
    trust: bool,
    **arguments: Any,
) -> M:
    """Load a run's checkpoint here, and hand any other to `lightnings_own` once it is checked."""
    options = {"map_location": map_location, "hparams_file": hparams_file, "strict": strict}
    # Asking Lightning to unpickle a file is as good as trusting it.
    may_unpickle = trust or weights_only is False
    if not isinstance(source, str | PathLike):
        with tempfile.TemporaryDirectory() as scratch:
            with (path := Path(scratch, "checkpoint")).open("wb") as file:
                shutil.copyfileobj(source, file)
            options |= {"weights_only": weights_only, "trust": trust}
            return load_module(cls, lightnings_own, path, **options, **arguments)
    if "://" in str(source) and not may_unpickle:
        raise CheckpointError(source, "is an address, and cannot be checked. Download it first.")
    if not _is_of_a_run(Path(source).expanduser(), may_unpickle):
        return lightnings_own(source, **options, weights_only=not may_unpickle, **arguments)
    require(hparams_file is None, "hparams_file", "is not read: a run's checkpoint has its own.")
    is_device = isinstance(map_location, str | torch.device | None)
    require(is_device, "map_location", "must be a device for a run's checkpoint.")
    module = _first_member(cls, Path(source).expanduser(), trust, strict is not False, arguments)
    return module if map_location is None else module.to(map_location)


def _is_of_a_run(path: Path, may_unpickle: bool) -> bool:
    """Unless it `may_unpickle`, this also refuses a file through which Lightning would run code."""
    try:
        contents = checkpoint.read_plain_values(path)
    except CheckpointError:
        if may_unpickle:
            return False
        raise
    if not isinstance(contents, Mapping) or checkpoint.KEY in contents:
        return True
    for stored in (contents.get(key) for key in _HYPERPARAMETERS):
        if isinstance(stored, Mapping) and "_instantiator" in stored and not may_unpickle:
            raise CheckpointError(path, untrusted(repr(stored["_instantiator"])))
    return False


def _first_member(
    cls: type[M], path: Path, trust: bool, strict: bool, arguments: Mapping[str, Any]
) -> M:
    """`arguments` replace the stored ones, as they do in Lightning."""
    stored = Checkpoint.load(path, trust=trust)
    with checkpoint.blaming(path), torch.random.fork_rng([]):
        stored_class = find_class(stored.method.model["_target_"], "model")
        if not (issubclass(stored_class, cls) or issubclass(cls, stored_class)):
            name = stored_class.__name__
            cause = f"holds a {name}, not a {cls.__name__}. Use {name}.load_from_checkpoint."
            raise CheckpointError(path, cause)
        chosen = stored_class if issubclass(stored_class, cls) else cls
        settings = {**stored.method.model, **arguments, "_target_": chosen}
        task = build_task(stored.method, MontageSettings(kinds=stored.kinds), stored.feature_state)
        module: Any = build_model(
            replace(stored.method, model=settings), task.interface(stored.shape)
        )
        module.load_state_dict(stored.members[0], strict=strict)
    if len(stored.members) > 1:
        cause = f"holds an ensemble of {len(stored.members)}, and this is only its first member."
        warn(path, f"{cause} somnotorch.load(PATH).models has them all.")
    return module
