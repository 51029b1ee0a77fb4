"""A training run, from its config to its folder."""

import contextlib
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback

from somnotorch.config.build import build_targets
from somnotorch.config.data import scored_records, with_labels
from somnotorch.datasets.record import Record
from somnotorch.errors import CheckpointError, DataError, warn
from somnotorch.inference import checkpoint
from somnotorch.inference.predictor import trained_models
from somnotorch.metrics.counts import merge_folds
from somnotorch.metrics.summary import summarise
from somnotorch.report.cohort import write_pages
from somnotorch.runs import folder, resume
from somnotorch.runs.environment import write_environment
from somnotorch.runs.results import of_task
from somnotorch.runtime import distributed
from somnotorch.runtime.devices import float64_device
from somnotorch.runtime.files import claimed
from somnotorch.training import cross_validation, data_checks, fine_tuning, loggers, objective
from somnotorch.training.callbacks import for_fast_dev_run, users_callbacks
from somnotorch.training.cross_validation import FoldRunner, check_fold
from somnotorch.training.fit import dry_run
from somnotorch.training.plan import Plan, planned
from somnotorch.training.testing import Tester
from somnotorch.training.trainer import join_processes

log = logging.getLogger("somnotorch")

_CHANCE = {"auroc": 0.5, "kappa": 0.0}
#: A model that has learnt nothing lands a little above chance as often as below it.
_CHANCE_MARGIN = 0.02
_WORSE = 0.01


def train(
    config: Mapping[str, Any],
    given: Sequence[Record] | None = None,
    callbacks: Sequence[Callback] = (),
) -> dict[str, Any]:
    """Train, calibrate and test as a composed and resolved `config` says. Returns the metrics."""
    objective.check_is_of_validation(config["objective"])
    config = resume.checked(config)
    is_dev_run = bool(config["trainer"].get("fast_dev_run"))
    if is_dev_run:
        config = for_fast_dev_run(config)
    # These two refuse bad settings before any night is read.
    users_callbacks(config, callbacks)
    loggers.logger_settings(config)
    device = float64_device(join_processes(config["trainer"]))
    records = scored_records(config["data"], given)
    config = {**config, "data": with_labels(config["data"])}
    with contextlib.ExitStack() as stack:
        path = Path()
        if distributed.is_first():
            path = Path(config["output"] or folder.default_path(config)).expanduser().absolute()
            stack.enter_context(claimed(path))
            folder.check_free(path, config)
            folder.name_changes(path, config)
            stack.enter_context(folder.restored_if_refused(path))
            config = folder.config_to_resume(path, config)
        path, config = distributed.broadcast((path, config))
        plan = stack.enter_context(planned(config, records, device))
        metrics = _run(FoldRunner(plan, callbacks), path)
    if is_dev_run:
        log.info("fast_dev_run has passed. Nothing is kept, and its metrics are of a few batches.")
    else:
        _warn_if_at_chance(metrics)
        _warn_if_tuning_has_hurt(metrics)
        log.info("The run is in %s", path)
    return metrics


def finished_metrics(config: Mapping[str, Any]) -> dict[str, Any] | None:
    """The metrics in ``output``, if it holds this very run, finished. Another is refused."""
    path = Path(config["output"])
    if not (path / "metrics.json").exists() or config["resume"]:
        return None
    records = scored_records(config["data"])
    config = {**config, "data": with_labels(config["data"])}
    folder.check_same(path, config)
    if changed := ", ".join(folder.changes_to_training(path, config)):
        remedy = "Name another output=, or add resume=true to train it further."
        raise DataError(path, f"holds a finished run with another {changed}. {remedy}")
    resume.check_same_nights(path, records)
    return folder.read_results(path).metrics


def _run(runner: FoldRunner, path: Path) -> dict[str, Any]:
    plan = runner.plan
    _check_before_writing(runner, path)
    if distributed.is_first():
        digests = resume.digests_of(plan.records)
        resume.check_same_inputs(path, digests)
        folder.write_config(path, plan.as_run(), requested=plan.config.values)
        folder.write_splits(path, {k: plan.split.final(fold) for k, fold in plan.folds.items()})
        resume.write_inputs(path, digests)
        write_environment(path, plan.config.values, plan.device)
        (path / "metrics.json").unlink(missing_ok=True)
        if isinstance(plan.config.resume, str):
            resume.take_over(Path(plan.config.resume), path)
    if len(plan.folds) == 1:
        [fold] = plan.folds.values()
        results = runner.run(fold, path, path)
    else:
        results = cross_validation.cross_validate(runner, path)
    results = results._replace(
        metrics=_description(plan) | results.metrics | _metrics_before_tuning(plan)
    )
    if distributed.is_first():
        loggers.show_results(runner.loggers(path), plan.as_run(), results)
        write_pages(path, results)
        folder.write_results(path, results)
    return results.metrics


def _check_before_writing(runner: FoldRunner, path: Path) -> None:
    """Find bad settings now, so that the folder stays free for a mended command."""
    plan = runner.plan
    runner.loggers(path)
    is_only_fold = len(plan.folds) == 1 and plan.split.fold is None
    for fold in plan.folds.values():
        check_fold(fold, plan.task, alone=is_only_fold)
    if any(fold["val"] for fold in plan.folds.values()):
        validated = [windows for fold in plan.folds.values() for windows in fold["val"]]
        objective.check_exists(plan.objective, plan.task, validated)
    if distributed.is_first():
        data_checks.warn_of_unknown_subjects(plan)
    dry_run(
        plan, next(iter(plan.folds.values())), users_callbacks(plan.config.values, runner.callbacks)
    )
    if isinstance(plan.config.resume, str):
        _check_resumable(plan)


def _check_resumable(plan: Plan) -> None:
    """Refuse a file that is of another method, or of a run that was tested on other nights."""
    file = Path(str(plan.config.resume))
    if not plan.fits_once:
        raise CheckpointError(
            file, f"holds one model, and this run trains several. {resume.WHOLE_RUN}"
        )
    [fold] = plan.folds.values()
    stored = checkpoint.read(file)[checkpoint.KEY]["config"]
    ours = plan.checkpoint(plan.untrained_model(fold)).description()["config"]
    if difference := folder.describe_differences(stored, ours):
        raise CheckpointError(file, f"was trained with another {difference}. Repeat its settings.")
    if run := resume.run_of(file):
        trained = {row["record"] for row in folder.read_splits(run) if row["split"] == "train"}
        if trained != {windows.night.name for windows in fold["train"]}:
            raise CheckpointError(file, "was trained on other nights. To fine-tune it, use init=.")
        resume.check_same_inputs(run, resume.digests_of(plan.records))


def _metrics_before_tuning(plan: Plan) -> dict[str, float]:
    """What the checkpoint that is fine-tuned has on the same test nights, as it was."""
    if plan.pretrained is None or plan.config.new_outputs:
        return {}
    if fine_tuning.has_other_stage_classes(plan.config, plan.pretrained.method):
        return {}
    rules = {**plan.method.events, **plan.pretrained.method.events}
    task = replace(plan.task, targets=build_targets(replace(plan.method, events=rules)))
    models = [model.to(plan.device) for model in trained_models(plan.pretrained, task)]
    tester = Tester(task, models, plan.config.trainer, plan.device, plan.config.loader.workers)
    tested = {
        k: tester.test(fold["test"], plan.pretrained.calibrations).counts
        for k, fold in plan.folds.items()
    }
    counts = merge_folds(tested) if len(tested) > 1 else next(iter(tested.values()))
    overall = {group: subjects for group, subjects in counts.items() if group.is_overall}
    return summarise("parent/test", overall, task.outputs, intervals=False)


def _warn_if_tuning_has_hurt(metrics: Mapping[str, Any]) -> None:
    for key, value in metrics.items():
        is_watched = re.fullmatch(r"test/(\w+_)?(auroc|kappa|event_f1)", key)
        before = metrics.get(f"parent/{key}", value) if is_watched else None
        if before is not None and value < before - _WORSE and distributed.is_first():
            warn(key, f"has fallen from the parent's {before:.3f} to {value:.3f}.")


def _warn_if_at_chance(metrics: Mapping[str, Any]) -> None:
    """Each output's validation AUROC or kappa, or their mean over the folds, must beat chance."""
    for key, value in metrics.items():
        match = re.fullmatch(r"val/(?:\w+_)?(auroc|kappa)(?:_mean)?", key)
        if match and value <= _CHANCE[match[1]] + _CHANCE_MARGIN and distributed.is_first():
            cause = f"is {value:.3f}, which is no better than chance ({_CHANCE[match[1]]:g})."
            remedy = (
                "Check the labels, the features, the model's settings and the number of epochs."
            )
            warn(key, f"{cause} {remedy}")


def _description(plan: Plan) -> dict[str, Any]:
    described = plan.origin | of_task(plan.task) | {"seed": plan.config.seed}
    described["objective"] = plan.objective
    if plan.split.fold is not None:
        described["fold"] = plan.split.fold
        described["folds_in_all"] = len(plan.split.make(plan.nights, plan.task))
    if messages := plan.protocol_warnings():
        described["warning"] = "; ".join(messages)
    if plan.is_transductive:
        described["transductive"] = True
    if any(plan.split.final(fold) is not fold for fold in plan.folds.values()):
        described["refit"] = True
    if plan.config.tags:
        described["tags"] = ",".join(map(str, plan.config.tags))
    return described
