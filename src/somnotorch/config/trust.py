"""Which classes a checkpoint may build without being trusted."""

import importlib
from collections.abc import Mapping
from typing import Any

from somnotorch.errors import CheckpointError

#: By the package that stored configs name. Checkpoints depend on each entry, so none may go.
#: A class belongs here only if no arguments can make it touch a file or run other code.
TRUSTED = {
    "somnotorch": "EventTarget",
    "somnotorch.data": "Chunks Windows "
    "CancelArtefacts LowPass MarkCycles Observe RollingScale SensorFilters Surroundings",
    "somnotorch.features": "CwtImage DistanceImage DwtStatistics FeatureBank Scattering "
    "SelfSimilarity",
    "somnotorch.models": "ArousalUnet BalancedForests Classical Cnn DiffusionEmbedding Drcnn "
    "Forest Mlp Mrmr NightModel NightNetwork SequenceClassifier SomnoNet Svm USleep "
    "WindowClassifier",
    "somnotorch.steps": "CancelArtefacts LowPass MarkCycles Observe RollingScale SensorFilters "
    "DrcnnScale RemoveMedian RobustScale Surroundings UnetScale",
}


def trusted_class(name: str) -> type | None:
    """The class of that name in `TRUSTED`. Nothing else is imported."""
    package, _, attribute = name.rpartition(".")
    if attribute not in TRUSTED.get(package, "").split():
        return None
    return getattr(importlib.import_module(package), attribute)


def check_trusted(config: Any, source: object) -> None:
    """Refuse a stored config that names any code but somnotorch's own classes."""
    if isinstance(config, Mapping):
        if "_target_" in config and not trusted_class(str(config["_target_"])):
            raise CheckpointError(source, untrusted(repr(config["_target_"])))
        config = list(config.values())
    if isinstance(config, list | tuple):
        for child in config:
            check_trusted(child, source)


def untrusted(code: str) -> str:
    """Why a checkpoint that names some `code` is refused, and the remedy."""
    return (
        f"would run {code}, which is not part of somnotorch. If you trust whoever made it, "
        "pass --trust (trust=true as an override, trust=True in Python)."
    )
