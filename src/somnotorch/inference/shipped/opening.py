"""The checkpoint behind a name or a path, and which names suit a recording."""

import importlib.util
import warnings
from os import PathLike

from somnotorch.config.building import build_task
from somnotorch.config.method import Method
from somnotorch.data.montage import MontageSettings
from somnotorch.inference import shipped
from somnotorch.inference.checkpoint import Checkpoint
from somnotorch.inference.shipped import published, yasa_model
from somnotorch.recording.signals import Recording
from somnotorch.runtime.errors import InputError, InputWarning

_BUILT = {
    "arousal_unet": published.arousal_unet,
    "drcnn": published.drcnn,
    "yasa": yasa_model.checkpoint,
}
_METHODS = {"arousal_unet": published.UNET, "drcnn": published.DRCNN, "yasa": yasa_model.METHOD}
_PACKAGES = {"arousal_unet": "psgscoring", "yasa": "yasa"}


def open_checkpoint(model: str | PathLike[str], *, trust: bool) -> Checkpoint:
    """A user's checkpoint, or that of a named model."""
    path = shipped.find(model)
    return open_named(str(model)) if shipped.is_name(model) else Checkpoint.load(path, trust=trust)


def open_named(name: str) -> Checkpoint:
    if name in _BUILT:
        return _BUILT[name]()
    return Checkpoint.load(shipped.defining_file(name), trust=False)


def models_that_suit(recording: Recording) -> list[str]:
    """The named models that find their channels in a recording. No weights are fetched for this."""
    names = []
    for name in sorted([*shipped.IN_WHEEL, *_METHODS]):
        method = _METHODS.get(name) or open_named(name).method
        if not _finds_its_channels(method, recording):
            continue
        is_installed = name not in _PACKAGES or importlib.util.find_spec(_PACKAGES[name])
        names.append(name if is_installed else f"{name} (with the extra psg)")
    return names


def _finds_its_channels(method: Method, recording: Recording) -> bool:
    montage = build_task(method, MontageSettings()).pipeline.montage
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return bool(montage.pick(recording).present)
    except InputError:
        return False
