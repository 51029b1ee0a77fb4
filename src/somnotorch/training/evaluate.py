"""Testing a checkpoint on a data set."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from somnotorch import distributed
from somnotorch.data.prepared import Portion
from somnotorch.data.splits import ROLES
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, require, suggest, warn
from somnotorch.evaluation.tally import summarise
from somnotorch.files import new_folder
from somnotorch.inference.predictor import load
from somnotorch.training import assess, folder, sources
from somnotorch.training.trainer import join_processes

log = logging.getLogger("somnotorch")
_SUBSETS = ("auto", "all", *ROLES)


def evaluate(config: Mapping[str, Any]) -> dict[str, Any]:
    """Returns the metrics, and writes them to ``output`` if that is set."""
    require(config["checkpoint"], "checkpoint", "is not set. Add checkpoint=RUN/best.ckpt.")
    device, path = join_processes(config["trainer"]), Path(config["checkpoint"]).expanduser()
    options = {key: config[key] for key in ("trust", "channels", "montage")}
    predictor = load(path, device=device, **options)
    pipeline = predictor.pipeline
    records, subset = _choose(sources.scored_records(config["data"]), config["subset"], path.parent)
    output = config["output"] and Path(config["output"]).expanduser()
    if output and distributed.rank() == 0:
        new_folder(output)
    cache = sources.find_cache(config["cache"])
    parts = [Portion(night) for night in sources.prepare_nights(records, pipeline, device, cache)]
    test = assess.Assessor(pipeline, predictor.models, device).count(parts, predictor.calibrations)
    metrics = predictor.origin | assess.meaning(pipeline)
    metrics |= {"protocol": f"evaluate:{subset}", "data": config["data"]["name"]}
    metrics["simulated"] |= any(record.is_simulated for record in records)
    metrics |= assess.sizes("test", parts, pipeline)
    metrics |= summarise("test", test, pipeline.outputs, intervals=True)
    if output and distributed.rank() == 0:
        folder.write_config(output, config)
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
