"""Weights from outside somnotorch: reading them safely, and matching them to a network's."""

import contextlib
import logging
import pickle
import zipfile
from collections import OrderedDict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from somnotorch.errors import CheckpointError, counted
from somnotorch.inference.checkpoint import KEY, Weights, read_plain_values

log = logging.getLogger("somnotorch")

_SHOWN = 8  # names in a message
_UNREADABLE = (pickle.UnpicklingError, RuntimeError, OSError, EOFError, ValueError, LookupError)


class _Inert:
    """Stands for any object of a class that the file names, such as among its hyperparameters."""

    def __init__(self, *arguments: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


class _InertDict:
    """The same for a kind of dictionary. torch fills no other than a real one."""

    def __new__(cls, *arguments: object) -> Any:
        return OrderedDict()


def read(path: Path) -> Weights | None:
    """The tensors of a state dict or of a Lightning checkpoint, or None if the file is ours.

    No class or function that the file names is imported or called.
    """
    if not zipfile.is_zipfile(path):  # as torch wrote them before 1.6
        with contextlib.suppress(*_UNREADABLE):
            return _tensors(torch.load(path, map_location="cpu", weights_only=True), path)
    named = []
    with contextlib.suppress(*_UNREADABLE):  # reading it will say what is wrong
        named = torch.serialization.get_unsafe_globals_in_checkpoint(path)
    with torch.serialization.safe_globals([(_stand_in(name), name) for name in named]):
        return _tensors(read_plain_values(path), path)


def _stand_in(name: str) -> type:
    """A class of its own, because torch keeps only one name for each class that it allows."""
    return type("StandIn", (_InertDict if name.lower().endswith("dict") else _Inert,), {})


def _tensors(contents: Any, path: Path) -> Weights | None:
    if isinstance(contents, Mapping) and KEY in contents:
        return None
    if isinstance(contents, Mapping) and "state_dict" in contents:
        contents = contents["state_dict"]
    if not (tensors := _flattened(contents)):
        cause = "holds no state dict. Save one with torch.save(module.state_dict(), FILE)."
        raise CheckpointError(path, cause)
    return tensors


def _flattened(contents: Any, prefix: str = "") -> dict[str, Tensor]:
    """A file such as ``{"model": state_dict, "epoch": 3}`` gets keys with the prefix ``model.``."""
    if isinstance(contents, Tensor):
        return {prefix.removesuffix("."): contents} if prefix else {}
    tensors: dict[str, Tensor] = {}
    for name, inner in contents.items() if isinstance(contents, Mapping) else ():
        name = str(name).replace("_orig_mod.", "")  # which torch.compile puts anywhere
        tensors |= _flattened(inner, f"{prefix}{name}.")
    return tensors


class Match(NamedTuple):
    """The file's key for each of a model's that is `loaded`, and both sides' other keys."""

    loaded: dict[str, str]
    new: list[str]
    unused: list[str]

    def log(self, source: object) -> None:
        parts = {"Loaded": list(self.loaded), "New": self.new, "Unused": self.unused}
        log.info("The weights of %s:", source)
        for title, keys in parts.items():
            log.info("  %s: %s%s", title, counted(len(keys), "tensor"), _modules_of(keys))


def match(weights: Weights, state: Weights, source: object) -> Match:
    """Pair the keys of a file's `weights` with those of a model's `state`.

    One prefix is taken off the file's keys and another is put on, whichever pair the most tensors
    of the same shape.
    """
    pairings = _pairings(weights, state)
    if not pairings:
        theirs, ours = (_examples(one) for one in (weights, state))
        cause = "has no weights that match the network's in their names and shapes."
        raise CheckpointError(source, f"{cause} It has {theirs}. The network has {ours}.")

    def merit(prefixes: tuple[str, str]) -> tuple[int, int]:
        """Of two that pair as many, the one under which more of the names agree is better."""
        return len(pairings[prefixes]), -prefixes[0].count(".")

    best = max(pairings, key=merit)
    loaded = pairings[best]
    for other in pairings:
        if merit(other) == merit(best) and pairings[other] != loaded:
            ways = " and ".join(f"{theirs}* to {ours}*" for theirs, ours in (best, other))
            remedy = "Save only the part that you mean, under the network's own names."
            raise CheckpointError(source, f"fits the network in two ways: {ways}. {remedy}")
    used = set(loaded.values())
    new = [key for key in state if key not in loaded]
    return Match(loaded, new, [key for key in weights if key not in used])


def _pairings(weights: Weights, state: Weights) -> dict[tuple[str, str], dict[str, str]]:
    """For each prefix of the file's and each of the model's, the keys that they pair."""
    by_ending: dict[tuple[str, tuple[int, ...]], list[str]] = {}
    for key, tensor in state.items():
        for prefix, ending in _splits(key):
            by_ending.setdefault((ending, tuple(tensor.shape)), []).append(prefix)
    pairings: dict[tuple[str, str], dict[str, str]] = {}
    for key, tensor in weights.items():
        for theirs, ending in _splits(key):
            if theirs and "." not in ending:  # any two layers have a "weight"
                continue
            for ours in by_ending.get((ending, tuple(tensor.shape)), ()):
                pairings.setdefault((theirs, ours), {})[ours + ending] = key
    # Biases and norms are often of one size by chance.
    return {
        prefixes: pairs
        for prefixes, pairs in pairings.items()
        if any(state[key].ndim > 1 for key in pairs)
    }


def _splits(key: str) -> list[tuple[str, str]]:
    """Each way of cutting a key into a prefix and an ending."""
    cuts = [0, *(place + 1 for place, character in enumerate(key) if character == ".")]
    return [(key[:cut], key[cut:]) for cut in cuts]


def _examples(weights: Weights) -> str:
    shapes = [f"{key} {tuple(tensor.shape)}" for key, tensor in weights.items()]
    return ", ".join(shapes[:3]) + (" and more" if shapes[3:] else "")


def _modules_of(keys: Iterable[str]) -> str:
    """The names of the layers, or if those are many, of the modules that hold them."""
    names = list(dict.fromkeys(key.rpartition(".")[0] or key for key in keys))
    depth = max((name.count(".") for name in names), default=0)
    while len(names) > _SHOWN and depth > 1:
        names = list(dict.fromkeys(".".join(name.split(".")[:depth]) for name in names))
        depth -= 1
    return f", of {', '.join(names)}" if names else ""
