"""Checkpoint files, of tensors and plain values only. See ``docs/reference/checkpoints.md``."""

import contextlib
import io
import pickle
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import somnotorch
from somnotorch.config import migrations
from somnotorch.config.code import change_warning, digests
from somnotorch.config.method import KEYS, Method
from somnotorch.config.trust import check_trusted, trusted_class
from somnotorch.data.task import Task
from somnotorch.errors import CheckpointError, warn
from somnotorch.features.base import Joined, Wrapped
from somnotorch.postprocessing.calibration import Calibration, Group
from somnotorch.runtime.files import atomic

FORMAT = 4
#: The key of the description, beside Lightning's own keys.
KEY = "somnotorch"

Weights = Mapping[str, Tensor]

_DAMAGE = (zipfile.BadZipFile, zlib.error, RuntimeError, OSError, EOFError, ValueError, KeyError)


@dataclass(frozen=True, kw_only=True)
class Checkpoint:
    """A trained model as it is stored: its method, its members' weights and its calibration.

    Attributes
    ----------
    kinds, shape
        The kind of each channel, and the shape of one input.
    labels : dict
        What each output means, for those who read the file.
    origin : dict
        The ``experiment``, the ``data`` and the ``protocol``, and whether that was ``simulated``.
    feature_state : dict
        The weights of a plain module that serves as features.
    code : dict
        A digest of each of the user's own features and steps.
    members : list of dict
        The weights of each model of an ensemble. Most checkpoints have one.
    warning : str or None
        Why the file's probabilities are not to be trusted, such as that it is uncalibrated.
    """

    method: Method
    kinds: Sequence[str]
    shape: Sequence[int]
    origin: Mapping[str, Any]
    labels: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    feature_state: Weights = field(default_factory=dict)
    code: Mapping[str, str] = field(default_factory=dict)
    calibrations: Mapping[Group, Calibration] = field(default_factory=dict)
    members: Sequence[Weights] = ()
    version: str = somnotorch.__version__
    warning: str | None = None

    @classmethod
    def untrained(
        cls, method: Method, task: Task, shape: Sequence[int], origin: Mapping[str, Any]
    ) -> "Checkpoint":
        """A checkpoint that still lacks its `members` and `calibrations`."""
        features = task.pipeline.features
        state = features.state_dict() if isinstance(features, Wrapped | Joined) else {}
        return cls(
            method=_for_prediction(method),
            kinds=task.pipeline.montage.kinds,
            shape=shape,
            origin=origin,
            labels={
                t.output: {"target": t.name, "meaning": t.meaning, "classes": list(t.classes)}
                for t in task.targets
            },
            feature_state={name: value.cpu() for name, value in state.items()},
            code=digests(method),
        )

    @classmethod
    def load(cls, path: Path, *, trust: bool) -> "Checkpoint":
        """Read a file. Unless `trust`, one that names a class from outside is refused."""
        contents = read(path)
        if not trust:
            check_trusted(contents[KEY], path)
        with blaming(path):
            description = contents[KEY]
            method = Method(**{key: description["config"][key] for key in KEYS})
            calibrations = description["calibration"].items()
            return cls(
                method=method,
                kinds=description["kinds"],
                shape=description["shape"],
                origin=description["origin"],
                labels=description["labels"],
                feature_state=description["feature_state"],
                code=description["code"],
                calibrations={
                    _group(name, method): Calibration.from_stored(stored)
                    for name, stored in calibrations
                },
                members=[contents["state_dict"], *contents.get("ensemble", [])],
                version=description["version"],
                warning=_calibration_warning(contents),
            )

    def with_code_checked(self) -> "Checkpoint":
        """A copy that warns if the user's own code has changed. That code is imported for this."""
        if message := change_warning(self.method, self.code):
            warn(f"the model {self.origin['experiment']}", message)
            return replace(self, warning=" ".join(filter(None, [self.warning, message])))
        return self

    def description(self) -> dict[str, Any]:
        """All but the members' weights, as plain values."""
        return {
            "format": FORMAT,
            "version": self.version,
            "config": self.method.to_config(),
            "feature_state": dict(self.feature_state),
            "code": dict(self.code),
            "kinds": list(self.kinds),
            "shape": list(self.shape),
            "labels": dict(self.labels),
            "calibration": {
                str(group): asdict(calibration) for group, calibration in self.calibrations.items()
            },
            "origin": dict(self.origin),
        }

    def save(self, path: Path) -> None:
        first, *others = self.members
        write(path, {KEY: self.description(), "state_dict": first, "ensemble": others})


def _calibration_warning(contents: Mapping[str, Any]) -> str | None:
    effect = "So its probabilities, its events and its indices may be far off."
    if any(calibration.get("biases") for calibration in contents[KEY]["calibration"].values()):
        return None
    if "epoch" in contents:  # Lightning has written it, during training
        cause = "the checkpoint is an unfinished state of training, and is not calibrated."
        return f"{cause} {effect} Use the best.ckpt of a finished run."
    return f"the checkpoint is not calibrated, as it had no validation data to fit. {effect}"


def _group(name: str, method: Method) -> Group:
    """A channel's name may hold a plus or a space, so the method's subsets decide what is meant."""
    group = Group.from_stored(name)
    for subset in method.subsets:
        channels = tuple(channel for channel in method.channels if channel in subset)
        if str(Group(group.output, channels)) == name:
            return Group(group.output, channels)
    return group


def _for_prediction(method: Method) -> Method:
    """Without the classes that only training builds, for which a user would have to give trust."""
    if not trusted_class(str(method.model.get("_target_"))):
        return method
    model = dict(method.model)
    for key in ("loss", "optimizer", "scheduler"):
        if "_target_" in (model.get(key) or ()):
            del model[key]
    return replace(method, model=model)


@contextlib.contextmanager
def blaming(path: object) -> Iterator[None]:
    """Report what goes wrong while a checkpoint's contents are used as a fault of its file."""
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        raise CheckpointError(
            path, f"does not hold a whole model ({reason}). Train it again."
        ) from error


def write(path: Path, contents: Mapping[str, Any]) -> None:
    buffer = io.BytesIO()  # torch would hide a full disk behind an error of its own
    torch.save(contents, buffer)
    with atomic(path) as scratch:
        scratch.write_bytes(buffer.getbuffer())


def read_plain_values(path: Path) -> Any:
    """Load any file of tensors and plain values. ``torch.load`` alone would not check its CRCs."""
    if not path.is_file():
        raise CheckpointError(path, "is not a file. Pass a run's best.ckpt.")
    try:
        with zipfile.ZipFile(path) as archive:
            if member := archive.testzip():
                raise zipfile.BadZipFile(f"{member} fails its checksum")
        return torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        cause = "holds Python objects beside tensors and plain values, and is not loaded."
        raise CheckpointError(path, cause) from error
    except _DAMAGE as error:
        if path.suffix.lower() not in (".ckpt", ".pt", ".pth") and not _starts_as_torchs(path):
            cause = "is not a checkpoint. Pass a run's best.ckpt, or a name from somnotorch models."
            raise CheckpointError(path, cause) from error
        cause = f"is damaged or is no checkpoint ({str(error)[:100]}). Copy it again."
        raise CheckpointError(path, cause) from error


def _starts_as_torchs(path: Path) -> bool:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return b"data.pkl" in file.read(512)
    return True


def read(path: Path) -> dict[str, Any]:
    """The whole contents of one of our checkpoints, in today's format."""
    contents = read_plain_values(path)
    description = contents.get(KEY) if isinstance(contents, dict) else None
    if not isinstance(description, dict) or not isinstance(description.get("format"), int):
        raise CheckpointError(path, "was not written by somnotorch. Pass a run's best.ckpt.")
    if description["format"] > FORMAT:
        cause = f"has format {description['format']}, and this somnotorch reads up to {FORMAT}."
        raise CheckpointError(path, f"{cause} Upgrade somnotorch.")
    return contents | {KEY: migrations.upgrade_description(description)}
