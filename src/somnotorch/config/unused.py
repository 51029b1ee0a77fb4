"""Telling a user of the overrides that the rest of the command leaves without effect."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

log = logging.getLogger("somnotorch")

_PLACE = "accelerator|devices|num_nodes|strategy"
#: The protocols that read each setting of a split.
_SPLITS = {
    "test": "auto subject random_windows",
    "val": "auto subject kfold cohort official blocked random_windows",
    "folds": "kfold blocked",
    "repeats": "random_windows",
    "block|margin": "blocked",
    "each_subject": "blocked random_windows",
}


def _rules(name: str, config: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Patterns of the keys that do nothing in this config, each with its reason."""
    if config["data"]["name"] != "simulated" and not config["data"].get("_target_"):
        yield r"data\.(nights|hours|seed)", "only data=simulated reads it"
    if name != "config":
        yield rf"trainer\.(?!({_PLACE}|enable_progress_bar)$).*", "nothing is trained"
        yield r"data\.target", "the checkpoint has its own target"
    if name == "predict":
        yield (
            r"cache(_limit)?|output|data\.(name|root|also|split|cohort)",
            "predict takes files and --out",
        )
    if name != "config":
        return
    if str((config.get("model") or {}).get("_target_")).endswith(".Classical"):
        quiet = f"{_PLACE}|enable_progress_bar|logger|callbacks|plugins|deterministic"
        yield rf"patience|loader\..*|trainer\.(?!({quiet})\b).*", "this model is fitted in one go"
    for keys, protocols in _SPLITS.items():
        if (protocol := config["split"]["name"]) not in protocols.split():
            yield rf"split\.({keys})", f"split={protocol} does not read it"
    if not config["split"]["val"] and config["split"]["name"] not in ("auto", "manifest"):
        yield r"split\.refit", "split.val is 0, so training has all there is"
    if config["init"]:
        kept = "channels|optional_channels|rates?|steps|features|outputs|subsets"
        kept += r"|model\.network\.(front_end|coarse_from)"
        yield rf"({kept})\b.*", "init= keeps the checkpoint's own"
    elif "arousal" not in config["outputs"]:
        yield r"(data\.)?target", "it defines arousals, which are no output"
    names = "|".join(
        re.escape(o if isinstance(o, str) else str(o.get("name"))) for o in config["outputs"]
    )
    yield rf"model\.loss_weights\.(?!({names})$).*", "there is no such output"


def warn_of_unused(name: str, config: Mapping[str, Any], overrides: Sequence[str]) -> None:
    keys = [override.lstrip("+").partition("=")[0] for override in overrides]
    for pattern, reason in _rules(name, config) if keys else ():
        if unused := [key for key in keys if re.fullmatch(pattern, key)]:
            log.warning("warning: %s: has no effect, because %s.", ", ".join(unused), reason)
