"""A finished run's results: the `Run` that opens them, and what is kept beside the metrics."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pytorch_lightning as pl
import yaml

from somnotorch.data.night import Night, NightWindows
from somnotorch.data.task import Task
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, require, suggest
from somnotorch.inference.loading import load_one
from somnotorch.inference.predictor import Predictor
from somnotorch.metrics.counts import LabelledNight, RecordResults
from somnotorch.metrics.summary import PRIMARY_METRICS, summarise
from somnotorch.models.stitching import NightCallback
from somnotorch.postprocessing.calibration import Group
from somnotorch.postprocessing.events import OVERLAP
from somnotorch.recording.stages import FIVE_STAGES, class_names
from somnotorch.recording.statistics import index_key
from somnotorch.recording.targets import counted_stage_classes
from somnotorch.runs.folder import read_results
from somnotorch.runtime.files import as_given, atomic


class Run:
    """A finished run, opened from its folder.

    Attributes
    ----------
    folder, checkpoint : Path
        The run's folder, and its ``best.ckpt``.
    metrics : dict
        What ``metrics.json`` holds, with NaN for an undefined metric.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self.metrics = read_results(self.folder).metrics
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
        for name in table.select_dtypes(exclude=["number", "bool"]):
            table[name] = table[name].map(lambda cell: as_given(str(cell)), na_action="ignore")
        exact = read_results(self.folder).nights  # a CSV file loses the zero of 007
        return table.assign(**{key: [row[key] for row in exact] for key in ("record", "subject")})

    def probabilities(self, record: str, output: str | None = None) -> Any:
        """A test night's calibrated probabilities of an output, by default the first.

        The pandas ``DataFrame`` has ``onset`` and ``duration`` in seconds, and then
        ``probability``, or a column for each stage. NaN is no prediction.
        """
        import pandas

        arrays = self._arrays(record, output)
        values, edges = arrays[""].astype(np.float32), arrays["edges"]
        columns = ["probability"] if values.ndim == 1 else class_names(values)
        table = pandas.DataFrame(values, columns=columns)
        return pandas.concat(
            [pandas.DataFrame({"onset": edges[:-1], "duration": np.diff(edges)}), table], axis=1
        )

    def labels(self, record: str, output: str | None = None) -> Any:
        """The scorer's class in each row of `probabilities`, as a pandas ``Series``.

        It is the one that takes most of the row's time, and -1 where that is unscored.
        """
        import pandas

        arrays = self._arrays(record, output)
        if "labels" not in arrays:
            cause = "is of an earlier release, which kept no labels."
            raise DataError(self.folder, f"{cause} somnotorch evaluate writes them.")
        return pandas.Series(arrays["labels"], dtype=np.int64, name="label")

    def _arrays(self, record: str, output: str | None) -> dict[str, np.ndarray]:
        """What is kept of one output, by the endings of its arrays' names."""
        if not (path := probabilities_path(self.folder, record)).is_file():
            raise DataError(path, "does not exist. The test nights are those in nights.csv.")
        with np.load(path) as arrays:
            outputs = [name for name in arrays.files if "." not in name]
            output = output or outputs[0]
            cause = f"has no labels of {output}. {suggest(output, outputs)}"
            require(output in outputs, record, cause)
            names = [name for name in arrays.files if name.partition(".")[0] == output]
            return {name.partition(".")[2]: arrays[name] for name in names}

    def load(self, **options: Any) -> Predictor:
        """The run's model, by `load` with these `options`."""
        return load_one(self.checkpoint, **options)


def sizes(role: str, nights: Sequence[NightWindows], task: Task) -> dict[str, int]:
    return {
        f"{role}/subjects": len({windows.night.subject for windows in nights}),
        f"{role}/records": len({windows.night.name for windows in nights}),
        f"{role}/windows": sum(len(windows.labelled(task)[0]) for windows in nights),
    }


def label_resolutions(nights: Iterable[Night]) -> dict[str, str]:
    """What the metrics of events count, if some labels are coarse."""
    resolutions = {
        f"{night.cohort}: {night.resolution}" if night.cohort else str(night.resolution)
        for night in nights
        if night.resolution
    }
    return {"resolution": "; ".join(sorted(resolutions))} if resolutions else {}


def of_task(task: Task) -> dict[str, Any]:
    """What the metrics are about."""
    first = task.targets[0]
    described: dict[str, Any] = {
        "target": first.name,
        "outputs": ",".join(task.outputs),
        "channels": ",".join(task.pipeline.montage.used),
    }
    if (classes := counted_stage_classes(task.targets)) != FIVE_STAGES:
        described["stage_classes"] = classes.size
    if first.is_event:
        described["event_overlap"] = OVERLAP
    return described


def night_rows(
    by_record: Mapping[str, RecordResults], records: Sequence[Record], outputs: Sequence[str]
) -> list[dict[str, Any]]:
    """The rows of ``nights.csv``, from the same counts as the cohort's metrics."""
    rows = []
    for record in (record for record in records if record.name in by_record):
        ours = {"cohort": record.cohort} if record.cohort else {}
        ours |= _metrics(by_record[record.name], outputs)
        # A user's column must not replace one of ours.
        taken = {"record", "subject", "fold", *ours}
        theirs = {f"records_{k}" if k in taken else k: str(v) for k, v in record.columns.items()}
        rows.append({"record": record.name, "subject": record.subject, **theirs, **ours})
    return rows


def _metrics(results: RecordResults, outputs: Sequence[str]) -> dict[str, Any]:
    groups = {Group(output): {"": counts} for output, counts in results.counts.items()}
    summary = summarise("test", groups, outputs, intervals=False)
    row: dict[str, Any] = {key.removeprefix("test/"): value for key, value in summary.items()}
    row |= results.statistics
    for output in outputs:
        key, unstaged = (index_key(output, per_hour_of_sleep=known) for known in (True, False))
        if unstaged in row and key not in row:  # each output has these two columns in every run
            row[key] = row[unstaged]
            row[f"{key}_reference"] = row.get(f"{unstaged}_reference", np.nan)
    if results.doubts:
        row["statistics_note"] = " ".join(results.doubts)
    return row


def probabilities_path(folder: Path, record: str) -> Path:
    return folder / "probabilities" / f"{quote(record, safe=' ')}.npz"


class KeepProbabilities(NightCallback):
    """Writes each whole test night's calibrated probabilities and labels into a run's `folder`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def on_night_stitched(
        self, trainer: pl.Trainer, windows: NightWindows, by_output: Mapping[str, LabelledNight]
    ) -> None:
        if windows.chosen is not None:
            return
        arrays: dict[str, Any] = {}
        for output, night in by_output.items():
            curve = night.estimate.curve()
            values = curve.values[:, 1] if night.estimate.target.is_binary else curve.values
            arrays |= {output: values.astype(np.float16), f"{output}.edges": curve.edges}
            classes = len(night.estimate.target.classes)
            labels = night.labels.majority(curve.edges[:-1], curve.edges[1:], classes)
            arrays[f"{output}.labels"] = labels.astype(np.int8)
        path = probabilities_path(self.folder, windows.night.name)
        with atomic(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, **arrays)
