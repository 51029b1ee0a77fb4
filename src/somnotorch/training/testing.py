"""Calibrating trained models on validation nights, and testing them through ``trainer.test``."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from pytorch_lightning.loggers import Logger

from somnotorch.data.datamodule import LoaderConfig, SleepDataModule
from somnotorch.data.datasets import NightDataset, Piece
from somnotorch.data.night import NightWindows
from somnotorch.data.task import Task
from somnotorch.metrics.counts import CountsByGroup, LabelledNight, RecordResults
from somnotorch.metrics.fitting import calibrate
from somnotorch.models import stitching
from somnotorch.models.base import Model
from somnotorch.models.ensemble import Ensemble
from somnotorch.models.stitching import BatchProbabilities, NightMetrics
from somnotorch.postprocessing.calibration import Calibration, Group
from somnotorch.runtime import distributed
from somnotorch.training.trainer import in_full_precision, make_trainer, reporting_faults

#: Calibration holds its nights' probabilities in memory, so it takes at most 400 hours.
_CALIBRATION_SECONDS = 400 * 3600
#: Every night is calibrated on and tested, whatever training was limited to.
_WHOLE = {"limit_test_batches": None, "limit_predict_batches": None, "overfit_batches": 0}


class Tested(NamedTuple):
    """A test's counts by group and subject, and its results by record."""

    counts: CountsByGroup
    by_record: Mapping[str, RecordResults]


_Predicted = tuple[Piece | None, Mapping[str, torch.Tensor]]


class Predictions(NamedTuple):
    """This process's `batches` of probabilities for the `dataset`, which may be a sample."""

    nights: Sequence[NightWindows]
    dataset: NightDataset
    batches: Sequence[_Predicted]
    is_sample: bool


@dataclass(frozen=True)
class Tester:
    """Runs trained `models` over nights, in full precision. Every process gets the whole result.

    `settings` are those of the run's Trainer, and `folder` is where callbacks may write.
    """

    task: Task
    models: Sequence[Model]
    settings: Mapping[str, Any]
    device: torch.device
    workers: int | None = 0
    folder: Path | None = None

    def test(
        self,
        nights: Sequence[NightWindows],
        calibrations: Mapping[Group, Calibration],
        callbacks: Sequence[pl.Callback] = (),
        loggers: Sequence[Logger] = (),
    ) -> Tested:
        """Count the nights with all their channels, and with each subset that is tested apart."""
        if not nights:
            return Tested({}, {})
        ensemble = Ensemble(self.models, calibrations).eval()
        with reporting_faults():
            trainer = self._trainer(callbacks, loggers)
            trainer.test(ensemble, datamodule=self._data(nights), verbose=False)
        return Tested(ensemble.latest_counts, ensemble.latest_counts_by_record)

    def predict(self, nights: Sequence[NightWindows]) -> Predictions:
        """The uncalibrated probabilities of the nights, or of an even sample if they are many."""
        stride = 1 + int(sum(windows.night.duration for windows in nights) / _CALIBRATION_SECONDS)
        data = self._data(nights[::stride])
        with reporting_faults():
            batches: Any = self._trainer().predict(Ensemble(self.models).eval(), datamodule=data)
        dataset: Any = data.predict_dataloader().dataset
        return Predictions(nights, dataset, batches, is_sample=stride > 1)

    def count(
        self, predictions: Predictions, calibrations: Mapping[Group, Calibration]
    ) -> CountsByGroup:
        """`test`, without running the models again if `predictions` has all the nights."""
        if predictions.is_sample:
            return self.test(predictions.nights, calibrations).counts
        metrics = NightMetrics(predictions.dataset, calibrations)
        for piece, probabilities in predictions.batches:
            metrics.update(piece, probabilities)
        return metrics.compute()

    def _data(self, nights: Sequence[NightWindows]) -> SleepDataModule:
        pipeline = self.task.pipeline
        versions = [
            version for windows in nights for version in windows.with_channel_subsets(pipeline)
        ]
        loader = LoaderConfig(batch_size=1, workers=self.workers)  # only training uses the size
        return loader.datamodule(self.task, {"test": versions}, self.models[0].chunking)

    def _trainer(
        self, callbacks: Sequence[pl.Callback] = (), loggers: Sequence[Logger] = ()
    ) -> pl.Trainer:
        settings = in_full_precision(self.settings, self.device) | _WHOLE
        # What a feature caches in inference mode could not be used to train the next fold.
        return make_trainer(settings | {"inference_mode": False}, callbacks, loggers, self.folder)


def _nights_by_group(
    batches: NightDataset, predicted: Iterable[_Predicted]
) -> dict[Group, list[LabelledNight]]:
    """The outcomes that each group is calibrated on.

    A night that has only a subset of the channels would pull the calibration for all channels its
    way. So it counts for that only if no night has more.
    """
    by_night: dict[int, list[BatchProbabilities]] = {}
    for piece, probabilities in predicted:
        if piece is not None:
            of_night = by_night.setdefault(piece.night, [])
            of_night.append(BatchProbabilities.of(batches.indices(piece), probabilities))
    groups: dict[Group, list[LabelledNight]] = {
        Group(output): [] for output in batches.task.outputs
    }
    stand_ins: dict[Group, list[LabelledNight]] = {group: [] for group in groups}
    for number, night_batches in by_night.items():
        windows = batches.nights[number]
        for output, night in stitching.labelled_nights(
            batches.task, windows, night_batches
        ).items():
            for channels in windows.counts_for:
                is_only_a_subset = not channels and len(windows.counts_for) > 1
                chosen = stand_ins if is_only_a_subset else groups
                chosen.setdefault(Group(output, channels), []).append(night)
    return {group: nights or stand_ins[group] for group, nights in groups.items()}


def fit_calibrations(predictions: Predictions) -> dict[Group, Calibration]:
    """Each group's calibration and threshold, from the predictions of all processes.

    A subset that could not be calibrated is left out, and so uses the overall calibration.
    """
    batches = [
        batch for of_process in distributed.gather(predictions.batches) for batch in of_process
    ]
    groups = _nights_by_group(predictions.dataset, batches)
    fitted = {group: calibrate(nights) for group, nights in groups.items()}
    return {group: one for group, one in fitted.items() if one.biases or group.is_overall}
