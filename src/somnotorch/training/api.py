"""Training and evaluating from Python, with the overrides of the command line."""

import functools
import tempfile
import weakref
from collections.abc import Sequence
from os import PathLike
from typing import Any

from pytorch_lightning import Callback

from somnotorch.config.compose import compose, experiment_override
from somnotorch.datasets.record import Record
from somnotorch.errors import require
from somnotorch.runs.folder import default_path
from somnotorch.runs.results import Run
from somnotorch.training import evaluate as evaluation
from somnotorch.training.launch import launch
from somnotorch.training.train import train as train_config
from somnotorch.training.trainer import processes_to_start

Place = str | PathLike[str]


def train(
    experiment: str,
    *overrides: str,
    config_dir: Place | None = None,
    callbacks: Sequence[Callback] | None = (),
    records: Sequence[Record] | None = None,
) -> Run:
    """Train, calibrate and test, as ``somnotorch train experiment=EXPERIMENT OVERRIDES`` does.

    Parameters
    ----------
    overrides : str
        Such as ``"data=folder"``, ``"data.root=nights"`` and ``"output=run"``.
    config_dir : path, optional
        A folder of your own configs, with experiments in its ``experiment`` folder.
    callbacks : list of Callback
        Lightning's, for training and for the test. Each model of an ensemble or a cross-validation
        gets the same objects, but a copy of one that averages weights.
    records : list of Record, optional
        The nights, in place of ``data.root``.
    """
    first = [experiment_override(experiment), *_data(overrides, records)]
    config = compose("config", [*first, *overrides], config_dir)
    _check_alone(config, callbacks or records)
    scratch = tempfile.TemporaryDirectory() if config["trainer"].get("fast_dev_run") else None
    output = scratch.name if scratch else config["output"] or default_path(config)
    config["output"] = str(output)
    launch("train", lambda launched: train_config(launched, records, list(callbacks or ())), config)
    finished = Run(config["output"])
    if scratch:  # the folder lasts as long as the object does
        weakref.finalize(finished, scratch.cleanup)
    return finished


def evaluate(
    checkpoint: Place,
    *overrides: str,
    config_dir: Place | None = None,
    records: Sequence[Record] | None = None,
    trust: bool = False,
    callbacks: Sequence[Callback] | None = (),
) -> dict[str, Any]:
    """Test a checkpoint or a shipped model, as ``somnotorch evaluate`` does. Returns the metrics.

    `overrides`, `config_dir`, `records` and `callbacks` are as for `train`, and `trust` as for
    `load`.
    """
    config = compose("evaluate", [*_data(overrides, records), *overrides], config_dir)
    config |= {"checkpoint": str(checkpoint), "trust": trust or config["trust"]}
    _check_alone(config, callbacks or records)
    task = functools.partial(evaluation.evaluate, given=records, callbacks=list(callbacks or ()))
    return launch("evaluate", task, config) or {}


def _data(overrides: Sequence[str], records: Sequence[Record] | None) -> list[str]:
    """Given records are a lab's own, and not the simulated nights that are the default."""
    chosen = any(str(override).startswith("data=") for override in overrides)
    return ["data=folder"] if records is not None and not chosen else []


def _check_alone(config: dict[str, Any], objects: object) -> None:
    cause = "starts processes, which Python objects cannot reach. Name them by _target_ instead."
    require(not (objects and processes_to_start(config["trainer"])), "trainer.devices", cause)
