"""Telling a user of the overrides that the rest of the command leaves without effect."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from somnotorch.config.method import INPUT_KEYS, output_names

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


#: A pattern of keys that do nothing, and the reason.
_Rule = tuple[str, str]


def warn_of_unused(name: str, config: Mapping[str, Any], overrides: Sequence[str]) -> None:
    """`name` is that of the command's config: ``config`` for training, or the command's own."""
    if not overrides:
        return
    keys = [override.lstrip("+").partition("=")[0] for override in overrides]
    for pattern, reason in _rules(name, config):
        if unused := [key for key in keys if re.fullmatch(pattern, key)]:
            log.warning("warning: %s: has no effect, because %s.", ", ".join(unused), reason)


def _rules(name: str, config: Mapping[str, Any]) -> Iterator[_Rule]:
    if config["data"]["name"] != "simulated" and not config["data"].get("_target_"):
        yield r"data\.(nights|hours|seed)", "only data=simulated reads it"
    if name == "config":
        yield r"trainer\.limit_(test|predict)_batches", "a run calibrates and tests on whole nights"
        yield from _model_rules(config)
        yield from _split_rules(config["split"])
        return
    read = f"{_PLACE}|enable_progress_bar"
    if name == "evaluate":
        read += "|callbacks.*|profiler.*"
    yield rf"trainer\.(?!({read})$).*", "nothing is trained"
    yield r"data\.target", "the checkpoint has its own target"
    if name == "predict":
        files = r"cache(_limit)?|output|data\.(name|root|also|split|cohort)"
        yield files, "predict takes files and --out"


def _model_rules(config: Mapping[str, Any]) -> Iterator[_Rule]:
    if str((config.get("model") or {}).get("_target_")).endswith(".Classical"):
        read = f"{_PLACE}|enable_progress_bar|logger|callbacks|plugins|deterministic"
        read += "|profiler|fast_dev_run" + ("|max_epochs" if config["init"] else "")
        unused = rf"patience|compile.*|loader\..*|trainer\.(?!({read})\b).*"
        yield unused, "this model is fitted in one go"
    if config["init"]:
        kept = "|".join(INPUT_KEYS) + r"|model\.network\.(front_end|coarse_from)"
        yield rf"({kept})\b.*", "init= keeps the checkpoint's own"
        if config["trainer"]["max_epochs"] == 0:
            recipe = r"model\..*|windows\..*|smoothing|desaturations|patience|compile"
            yield recipe, "trainer.max_epochs=0 only recalibrates the checkpoint"
    elif "arousal" not in config["outputs"]:
        yield r"(data\.)?target", "it defines arousals, which are no output"
    names = output_names(config["new_outputs"] or config["outputs"])
    outputs = "|".join(map(re.escape, names))
    yield rf"model\.loss_weights\.(?!({outputs})$).*", "there is no such output"


def _split_rules(split: Mapping[str, Any]) -> Iterator[_Rule]:
    protocol = split["name"]
    for keys, protocols in _SPLITS.items():
        if protocol not in protocols.split():
            yield rf"split\.({keys})", f"split={protocol} does not read it"
    if not split["val"] and protocol not in ("auto", "manifest"):
        yield r"split\.refit", "split.val is 0, so training has all there is"
