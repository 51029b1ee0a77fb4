"""Training and evaluating from Python, with the overrides of the command line."""

import functools
import tempfile
import weakref
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from pytorch_lightning import Callback

from somnotorch.config.composing import compose, experiment_override
from somnotorch.datasets.record import Record
from somnotorch.evaluation.metrics import PRIMARY_METRICS
from somnotorch.inference.loading import load
from somnotorch.inference.predictor import Predictor
from somnotorch.recording.scoring import STAGES
from somnotorch.runtime.errors import DataError, require, suggest
from somnotorch.training import evaluate as evaluation
from somnotorch.training import folder as folders
from somnotorch.training import run
from somnotorch.training.launch import launch
from somnotorch.training.nights import probabilities_path
from somnotorch.training.trainer import processes_to_start

Place = str | PathLike[str]


class Run:
    """A finished run, opened from its folder.

    Attributes
    ----------
    folder, checkpoint : Path
        The run's folder, and its ``best.ckpt``.
    metrics : dict
        What ``metrics.json`` holds, with NaN for an undefined metric.
    """

    def __init__(self, folder: Place) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self.metrics = folders.read_results(self.folder).metrics
        self.checkpoint = self.folder / "best.ckpt"

    def __repr__(self) -> str:
        keys = [f"test/{name}" for name in PRIMARY_METRICS]
        shown = [f"{key} {self.metrics[key]:.3f}" for key in keys if key in self.metrics]
        return f"Run({', '.join([repr(str(self.folder)), self.metrics['experiment'], *shown])})"

    @functools.cached_property
    def config(self) -> dict[str, Any]:
        """Every setting, resolved."""
        if not (path := self.folder / "config.yaml").is_file():
            raise DataError(path, "does not exist. Copy the whole run folder.")
        return yaml.safe_load(path.read_bytes())

    @property
    def nights(self) -> Any:
        """``nights.csv`` as a pandas ``DataFrame``, with a row for each test night."""
        import pandas

        if not (path := self.folder / "nights.csv").is_file():
            cause = (
                "does not exist: the run has tested no whole night, or is of an earlier release."
            )
            raise DataError(path, f"{cause} somnotorch evaluate writes one.")
        table = pandas.read_csv(path, keep_default_na=False, na_values=[""])
        exact = folders.read_results(self.folder).nights  # a CSV file loses the zero of 007
        return table.assign(**{key: [row[key] for row in exact] for key in ("record", "subject")})

    def probabilities(self, record: str, output: str | None = None) -> Any:
        """A test night's calibrated probabilities of an output, by default the first.

        The pandas ``DataFrame`` has ``onset`` and ``duration`` in seconds, and then
        ``probability``, or a column for each stage. NaN is no prediction.
        """
        import pandas

        if not (path := probabilities_path(self.folder, record)).is_file():
            raise DataError(path, "does not exist. The test nights are those in nights.csv.")
        with np.load(path) as arrays:
            outputs = [name for name in arrays.files if not name.endswith(".edges")]
            output = output or outputs[0]
            require(
                output in outputs, record, f"has no labels of {output}. {suggest(output, outputs)}"
            )
            values, edges = arrays[output].astype(np.float32), arrays[f"{output}.edges"]
        table = pandas.DataFrame(values, columns=["probability"] if values.ndim == 1 else STAGES)
        return pandas.concat(
            [pandas.DataFrame({"onset": edges[:-1], "duration": np.diff(edges)}), table], axis=1
        )

    def load(self, **options: Any) -> Predictor:
        """The run's model, by `load` with these `options`."""
        return load(self.checkpoint, **options)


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
    output = scratch.name if scratch else config["output"] or folders.default_path(config)
    config["output"] = str(output)
    launch("train", lambda own: run.train(own, records, list(callbacks or ())), config)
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
