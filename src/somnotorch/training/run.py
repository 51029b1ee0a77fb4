"""A training run, from its config to its folder."""

import contextlib
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pytorch_lightning import Callback

from somnotorch import distributed
from somnotorch.datasets.record import Record
from somnotorch.devices import exact
from somnotorch.errors import require
from somnotorch.training import assess, board, folder, protocols, sources
from somnotorch.training.fit import Fitter, check_fold, rehearse
from somnotorch.training.plan import Plan, planned
from somnotorch.training.trainer import join_processes

log = logging.getLogger("somnotorch")


def train(
    config: Mapping[str, Any],
    given: Sequence[Record] | None = None,
    callbacks: Sequence[Callback] = (),
) -> dict[str, Any]:
    """Train, calibrate and test as a composed and resolved `config` says. Returns the metrics."""
    require(
        str(config["objective"]).startswith("val/"),
        "objective",
        "must be a val/ figure: never tune on test.",
    )
    require(isinstance(config["tags"], list), "tags", "must be a list: tags=[a,b].")
    device = exact(join_processes(config["trainer"]))
    first = distributed.rank() == 0
    records = sources.scored_records(config["data"], given)
    config = {**config, "data": sources.with_labels(config["data"])}
    output = config["output"] or (folder.default_path(config) if first else "")
    path = distributed.from_first(Path(output).expanduser().absolute())
    with contextlib.ExitStack() as stack:
        if first:
            folder.check_free(path, config)
            stack.enter_context(folder.locked(path))
        config = distributed.from_first(folder.as_started(path, config) if first else config)
        metrics = _train(stack.enter_context(planned(config, records, device)), path, callbacks)
    log.info("The run is in %s", path)
    return metrics


def _train(plan: Plan, path: Path, callbacks: Sequence[Callback]) -> dict[str, Any]:
    facts = plan.origin | assess.meaning(plan.pipeline) | {"seed": plan.config["seed"]}
    if caveats := plan.caveats():
        facts["warning"] = "; ".join(caveats)
    if plan.is_transductive:
        facts["transductive"] = True
    if any(plan.split.final(fold) is not fold for fold in plan.folds.values()):
        facts["refit"] = True
    if plan.config["tags"]:
        facts["tags"] = ",".join(map(str, plan.config["tags"]))
    fitter = Fitter(plan, callbacks)
    fitter.all_callbacks()
    fitter.loggers(path)
    # Checked before anything is written, so that the folder stays free for a mended command.
    for fold in plan.folds.values():
        check_fold(fold, plan.pipeline, alone=len(plan.folds) == 1 and plan.split.fold is None)
    rehearse(plan.data(fold), plan.device)
    if distributed.rank() == 0:
        folder.write_config(path, plan.config)
        folder.write_splits(path, {k: plan.split.final(one) for k, one in plan.folds.items()})
        (path / "metrics.json").unlink(missing_ok=True)
    if len(plan.folds) == 1:
        metrics, test = fitter.run(fold, path, intervals=True)
    else:
        metrics, test = protocols.cross_validate(fitter, path)
    metrics = facts | metrics
    if distributed.rank() == 0:
        board.show_results(fitter.loggers(path), plan.config, metrics, test)
        folder.write_results(path, metrics, test)
    return metrics
