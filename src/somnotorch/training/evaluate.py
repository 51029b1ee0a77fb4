"""Testing a checkpoint on a data set."""

import contextlib
import logging
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback

from somnotorch.config.data import data_name, scored_records, with_labels
from somnotorch.data.cache.store import Cache, find_cache
from somnotorch.data.cohort import cache_for, prepare_nights
from somnotorch.data.datamodule import worker_count
from somnotorch.data.night import Night, NightWindows
from somnotorch.data.splits import ROLES
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, require, suggest, warn
from somnotorch.inference import pretrained
from somnotorch.inference.loading import load_one
from somnotorch.inference.predictor import Predictor
from somnotorch.metrics.summary import summarise
from somnotorch.recording.targets import with_grouped_answers
from somnotorch.report.cohort import write_pages
from somnotorch.runs import folder
from somnotorch.runs.environment import write_environment
from somnotorch.runs.results import (
    KeepProbabilities,
    label_resolutions,
    night_rows,
    of_task,
    probabilities_path,
    sizes,
)
from somnotorch.runtime import distributed
from somnotorch.runtime.devices import float64_device
from somnotorch.runtime.files import claimed, new_folder
from somnotorch.training import data_checks
from somnotorch.training.callbacks import users_callbacks
from somnotorch.training.testing import Tester
from somnotorch.training.trainer import join_processes, processes_per_node

log = logging.getLogger("somnotorch")
_SUBSETS = ("auto", "all", *ROLES)


def evaluate(
    config: Mapping[str, Any],
    given: Sequence[Record] | None = None,
    callbacks: Sequence[Callback] = (),
) -> dict[str, Any]:
    """Returns the metrics, and writes them to ``output`` if that is set."""
    name = config["checkpoint"]
    require(set(config["loader"]) == {"workers"}, "loader", "has only workers in evaluate.")
    require(name, "checkpoint", "is not set. Add checkpoint=RUN/best.ckpt.")
    callbacks = users_callbacks(config, callbacks)
    device = float64_device(join_processes(config["trainer"]))
    options = {key: config[key] for key in ("trust", "channels", "montage", "events")}
    predictor = load_one(name, device=device, **options)
    if "data.criterion" in config.get("overrides", {}):
        cause = "has no effect, because this model does not count desaturations. Leave it out."
        require(predictor.task.desaturations, "data.criterion", cause)
    if (count := config["stage_classes"]) is not None:
        predictor.task = replace(
            predictor.task, targets=with_grouped_answers(predictor.targets, count)
        )
    records = scored_records(config["data"], given)
    records, subset = _choose(records, config["subset"], pretrained.find(name).parent)
    output = Path(config["output"]).expanduser() if config["output"] else None
    with contextlib.ExitStack() as stack:
        if output and distributed.is_first():
            stack.enter_context(claimed(output))
            new_folder(output)
        cache = cache_for(predictor.task, None, find_cache(config["cache"], config["cache_limit"]))
        if cache is not None:
            stack.callback(cache.close)
        return _evaluate(config, predictor, records, subset, output, callbacks, cache)


def _evaluate(
    config: Mapping[str, Any],
    predictor: Predictor,
    records: list[Record],
    subset: str,
    output: Path | None,
    callbacks: Sequence[Callback],
    cache: Cache | None,
) -> dict[str, Any]:
    name, device = config["checkpoint"], predictor.device
    task = predictor.task
    asked = config["loader"]["workers"]
    workers = worker_count(asked, device, processes_per_node(config["trainer"]))
    log.info("Evaluating on %s.", device)
    nights = prepare_nights(records, task, device, cache, workers)
    if pretrained.is_name(name):
        _warn_if_trained_on(config, predictor.origin["data"], records, nights)
    data_checks.warn_of_untimed_events(task, nights)
    tested = [NightWindows(night) for night in nights]
    tester = Tester(task, predictor.models, config["trainer"], device, workers, output)
    with _keeping_probabilities(output) as keepers:
        calibrations = predictor.checkpoint.calibrations
        test, by_record = tester.test(tested, calibrations, [*callbacks, *keepers])

    metrics = {key: value for key, value in predictor.origin.items() if key != "resolution"}
    metrics |= of_task(task) | label_resolutions(nights)
    metrics |= {"protocol": f"evaluate:{subset}", "data": data_name(config["data"])}
    metrics["simulated"] |= any(record.is_simulated for record in records)
    if message := predictor.checkpoint.warning:
        warn(name, message)
        metrics["warning"] = message
    metrics |= sizes("test", tested, task)
    metrics |= summarise("test", test, task.outputs, intervals=True)
    if output and distributed.is_first():
        folder.write_config(output, {**config, "data": with_labels(config["data"])})
        write_environment(output, config, device)
        folder.write_splits(output, {0: {"test": tested}})
        results = folder.Results(metrics, test, night_rows(by_record, records, task.outputs))
        write_pages(output, results)
        folder.write_results(output, results)
        log.info("The metrics are in %s", output / "metrics.json")
    return metrics


def _warn_if_trained_on(
    config: Mapping[str, Any], databases: str, records: Sequence[Record], nights: Sequence[Night]
) -> None:
    """A shipped model's training nights are known by their database, or else by themselves."""
    name = config["checkpoint"]
    if config["data"]["name"] in set(databases.split("+")) - {"folder"}:
        warn(name, "was trained on this database, so the metrics are optimistic. See its card.")
    else:
        data_checks.warn_of_training_nights(name, records, nights)


@contextlib.contextmanager
def _keeping_probabilities(output: Path | None) -> Iterator[list[Callback]]:
    """A test that is stopped takes its files back, so that the same command can run again."""
    if output is None:
        yield []
        return
    try:
        yield [KeepProbabilities(output)]
    except BaseException:
        shutil.rmtree(probabilities_path(output, "").parent, ignore_errors=True)
        raise


def _choose(records: list[Record], subset: str, run: Path) -> tuple[list[Record], str]:
    """The records of a subset, by ``records.csv`` or else by the run's own splits."""
    require(subset in _SUBSETS, "subset", f"{subset!r} is unknown. {suggest(subset, _SUBSETS)}")
    roles: dict[str, set[str]] = {}
    rows = folder.read_splits(run)
    for row in rows:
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
        warn(run / "splits.csv", f"{cause}, so the metrics are optimistic. See subset=test.")
    people = {row.get("subject", "").casefold() for row in rows if row.get("split") != "test"}
    others = [r for r in records if r.subject.casefold() in people and r.name not in seen]
    if others:
        cause = f"{len(others)} of these records, such as {others[0].name}, are other nights of"
        cause += " subjects that were trained or validated on"
        warn(run / "splits.csv", f"{cause}, so the metrics are optimistic.")
    return records, subset
