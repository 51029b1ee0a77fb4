"""Testing a checkpoint on a data set."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from somnotorch import distributed
from somnotorch.data.cache import find_cache
from somnotorch.data.cohort import prepare_nights
from somnotorch.data.prepared import Portion
from somnotorch.data.splits import ROLES
from somnotorch.datasets.record import Record
from somnotorch.devices import exact
from somnotorch.errors import DataError, require, suggest, warn
from somnotorch.evaluation.tally import summarise
from somnotorch.files import new_folder
from somnotorch.inference import shipped
from somnotorch.inference.predictor import load
from somnotorch.training import assess, folder, sources
from somnotorch.training.trainer import join_processes

log = logging.getLogger("somnotorch")
_SUBSETS = ("auto", "all", *ROLES)


def evaluate(config: Mapping[str, Any], given: Sequence[Record] | None = None) -> dict[str, Any]:
    """Returns the metrics, and writes them to ``output`` if that is set."""
    require(config["checkpoint"], "checkpoint", "is not set. Add checkpoint=RUN/best.ckpt.")
    device, name = exact(join_processes(config["trainer"])), config["checkpoint"]
    options = {key: config[key] for key in ("trust", "channels", "montage")}
    predictor = load(name, device=device, **options)
    if shipped.is_name(name) and config["data"]["name"] in predictor.origin["data"].split("+"):
        warn(name, "was trained on this database, so the figures are optimistic. See its card.")
    pipeline = predictor.pipeline
    records = sources.scored_records(config["data"], given)
    records, subset = _choose(records, config["subset"], shipped.find(name).parent)
    output = config["output"] and Path(config["output"]).expanduser()
    if output and distributed.rank() == 0:
        new_folder(output)
    nights = prepare_nights(
        records, pipeline, device, find_cache(config["cache"], config["cache_limit"])
    )
    parts = [Portion(night) for night in nights]
    test = assess.Assessor(pipeline, predictor.models, device).count(parts, predictor.calibrations)
    metrics = {key: value for key, value in predictor.origin.items() if key != "resolution"}
    metrics |= assess.meaning(pipeline) | assess.resolutions(nights)
    metrics |= {"protocol": f"evaluate:{subset}", "data": sources.data_name(config["data"])}
    metrics["simulated"] |= any(record.is_simulated for record in records)
    metrics |= assess.sizes("test", parts, pipeline)
    metrics |= summarise("test", test, pipeline.outputs, intervals=True)
    if output and distributed.rank() == 0:
        folder.write_config(output, {**config, "data": sources.with_labels(config["data"])})
        folder.write_splits(output, {0: {"test": parts}})
        folder.write_results(output, metrics, test)
        log.info("The figures are in %s", output / "metrics.json")
    return metrics


def _choose(records: list[Record], subset: str, run: Path) -> tuple[list[Record], str]:
    """The records of a subset, by ``records.csv`` or else by the run's own splits."""
    require(subset in _SUBSETS, "subset", f"{subset!r} is unknown. {suggest(subset, _SUBSETS)}")
    roles: dict[str, set[str]] = {}
    for row in folder.read_splits(run):
        roles.setdefault(row.get("record", ""), set()).add(row.get("split", ""))
    if subset == "auto":
        subset = "test" if records[0].split else "all"
    if subset != "all":
        records = [
            r for r in records if subset in ([r.split] if r.split else roles.get(r.name, ()))
        ]
    if not records:
        raise DataError("subset", f"no record is in the {subset} split. Use subset=all.")
    if seen := [r.name for r in records if roles.get(r.name, set()) - {"test"}]:
        cause = f"{len(seen)} of these records, such as {seen[0]}, were trained or validated on"
        warn(run / "splits.csv", f"{cause}, so the figures are optimistic. See subset=test.")
    return records, subset
