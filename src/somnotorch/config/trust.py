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
    "somnotorch.features": "CwtImage DistanceImage DwtStatistics FeatureBank SelfSimilarity",
    "somnotorch.models": "BalancedForests Classical Cnn DiffusionEmbedding Forest Mlp Mrmr "
    "NightModel NightNetwork SequenceClassifier Svm USleep WindowClassifier",
    "somnotorch.steps": "CancelArtefacts LowPass MarkCycles Observe RollingScale SensorFilters "
    "RobustScale Surroundings",
}


def own_part(name: str) -> type | None:
    """The class of that name in `TRUSTED`. Nothing else is imported."""
    package, _, attribute = name.rpartition(".")
    if attribute not in TRUSTED.get(package, "").split():
        return None
    return getattr(importlib.import_module(package), attribute)


def check_own(config: Any, source: object) -> None:
    """Refuse a stored config that names any code but somnotorch's own parts."""
    if (
        isinstance(config, Mapping)
        and "_target_" in config
        and not own_part(str(config["_target_"]))
    ):
        raise CheckpointError(
            source,
            f"would run {config['_target_']!r}, which is not part of somnotorch. If you trust "
            "whoever made it, pass --trust (trust=true as an override, trust=True in Python).",
        )
    children = config.values() if isinstance(config, Mapping) else config
    for child in children if isinstance(config, Mapping | list | tuple) else ():
        check_own(child, source)
