"""A training run, from its config to its folder."""

import contextlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from somnotorch import distributed
from somnotorch.training import assess, board, folder, protocols, sources
from somnotorch.training.fit import Fitter, check_fold, untrained_model
from somnotorch.training.plan import LEAK, Plan, planned
from somnotorch.training.trainer import join_processes

log = logging.getLogger("somnotorch")


def train(config: Mapping[str, Any]) -> dict[str, Any]:
    """Train, calibrate and test as a composed and resolved `config` says. Returns the metrics."""
    device = join_processes(config["trainer"])
    first = distributed.rank() == 0
    records = sources.scored_records(config["data"])
    output = config["output"] or (folder.fresh_path(config["experiment_name"]) if first else "")
    path = distributed.from_first(Path(output).expanduser().absolute())
    with contextlib.ExitStack() as stack:
        if first:
            folder.check_free(path, config)
            stack.enter_context(folder.locked(path))
        metrics = _train(stack.enter_context(planned(config, records, device)), path)
    log.info("The run is in %s", path)
    return metrics


def _train(plan: Plan, path: Path) -> dict[str, Any]:
    facts = plan.origin | assess.meaning(plan.pipeline) | {"seed": plan.config["seed"]}
    if plan.split.name == "random_windows":
        facts["warning"] = LEAK
    fitter = Fitter(plan, plan.config["logger"])
    # Checked before anything is written, so that the folder stays free for a mended command.
    for fold in plan.folds.values():
        check_fold(fold, plan.pipeline, alone=len(plan.folds) == 1 and plan.split.fold is None)
    untrained_model(plan.data(fold), plan.device)
    if distributed.rank() == 0:
        folder.write_config(path, plan.config)
        folder.write_splits(path, plan.folds)
        (path / "metrics.json").unlink(missing_ok=True)
    if len(plan.folds) == 1:
        metrics, test = fitter.run(fold, path, intervals=True)
    else:
        metrics, test = protocols.cross_validate(fitter, path)
    metrics = facts | metrics
    if distributed.rank() == 0:
        board.show_results(
            board.make_logger(plan.config["logger"], path), plan.config, metrics, test
        )
        folder.write_results(path, metrics, test)
    return metrics
