"""What every model is: a LightningModule that gives probabilities, validated on stitched nights."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import Subset

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.datasets import Batch, NightDataset
from somnotorch.data.night import NightWindows
from somnotorch.data.task import Interface
from somnotorch.data.windows import Chunking
from somnotorch.errors import ConfigError
from somnotorch.metrics.counts import CountsByGroup, LabelledNight, RecordResults
from somnotorch.metrics.summary import logged_metrics
from somnotorch.models.fitted import Standardise
from somnotorch.models.stitching import NightCallback, NightMetrics
from somnotorch.postprocessing.calibration import Calibration, Group
from somnotorch.runtime import distributed, released
from somnotorch.runtime.devices import float64_device

__getattr__ = released.getattr_of(__name__)


class Explanation(NamedTuple):
    """Each output's `probabilities`, and a function that gives the events' `without` each channel.

    That function takes a mask of the seconds for which its result must hold.
    """

    probabilities: dict[str, Tensor]
    without: Callable[[Tensor], dict[str, dict[str, Tensor]]] | None = None


class Model(pl.LightningModule):
    """The base of somnotorch's LightningModules. Each fits under a plain ``Trainer``.

    A subclass gives `probabilities`. It learns in training steps, or in `prepare`, or in both.

    Attributes
    ----------
    latest_counts, latest_counts_by_record : dict
        What the latest validation or test has counted, in all processes.
    """

    #: False for a model that learns everything in `prepare`.
    learns_by_gradient = True
    #: The seconds of which a chunk's length must be a multiple.
    align = 1
    #: Whether the metrics go to the trainer's loggers, and not only to its callbacks.
    writes_to_loggers = True

    def __init__(
        self, interface: Interface, calibrations: Mapping[Group, Calibration] | None = None
    ) -> None:
        super().__init__()
        self.interface = interface
        self.calibrations = calibrations or {}
        self.night_metrics: NightMetrics | None = None
        self.latest_counts: CountsByGroup = {}
        self.latest_counts_by_record: dict[str, RecordResults] = {}
        self._has_state = False

    # What a model predicts

    def probabilities(self, inputs: Tensor) -> dict[str, Tensor]:
        """Each output's probabilities ``(B, frames, classes)``. Missing samples are NaN."""
        raise NotImplementedError

    def explain(self, inputs: Tensor) -> Explanation:
        """`probabilities`, and if the model can do without channels, also those without each."""
        return Explanation(self.probabilities(inputs))

    def embed(self, inputs: Tensor) -> Tensor:
        """The last hidden layer ``(B, frames, width)``. The frames cover an input evenly."""
        remedy = "For its features, use extract_features."
        raise ConfigError("embed", f"needs a network, and this model has none. {remedy}")

    def shared(self, inputs: Tensor) -> Any:
        """Do the work that is the same for a whole ensemble. `probabilities` takes the result."""
        return inputs

    def inputs_of(self, batch: Batch) -> Tensor:
        """A batch's inputs as `probabilities` takes them."""
        inputs = batch["inputs"]
        # Not masked_fill, which would reorder packed rows in memory, and take far longer.
        return torch.where(batch["missing"], torch.nan, inputs) if "missing" in batch else inputs

    def batch_probabilities(self, batch: Batch) -> dict[str, Tensor]:
        """`probabilities` of a batch of `SleepDataModule`."""
        return self.probabilities(self.inputs_of(batch))

    def predict_step(self, batch: Batch, batch_idx: int) -> Any:
        return self.batch_probabilities(batch)

    # What a run asks of a model

    @property
    def seamless(self) -> bool:
        """Whether longer chunks with the same context give the same result."""
        return False

    @property
    def chunking(self) -> Chunking:
        return Chunking(self.align, self.seamless)

    def check(self) -> None:
        """Refuse settings with which training would go wrong. A run calls this before it starts."""

    def columns(self) -> list[int] | None:
        """The features that this model reads, if not all."""
        return None

    def notes(self) -> dict[str, Any]:
        """What fitting has found, for the run folder."""
        return {}

    # Fitting what is not learnt by gradient

    def prepare(self, data: SleepDataModule) -> None:
        """Fit scalers, feature selection or a classical head to the training data.

        ``Trainer.fit`` calls this through `setup`, unless the model was fitted or loaded before.
        """

    def prepare_new_parts(self, data: SleepDataModule) -> None:
        """Fit what `prepare` would, but only where the weights that were loaded have left a gap."""

    def setup(self, stage: str) -> None:
        if stage == "fit":
            self._prepare_once()

    def on_fit_start(self) -> None:
        self._prepare_once()  # in case a subclass has replaced `setup`

    def _prepare_once(self) -> None:
        """One process fits, and hands the result to the others."""
        if self._is_prepared():
            return
        data = getattr(self.trainer, "datamodule", None)
        if isinstance(data, SleepDataModule):
            self.to(float64_device(self.trainer.strategy.root_device))
            if distributed.is_first():
                self.prepare(data)
            if distributed.world_size() > 1:
                self.load_state_dict(distributed.broadcast(self.state_on_cpu()))
            self.to(self.trainer.strategy.root_device)
            self._has_state = True
        elif self._scalers() or not self.learns_by_gradient:
            cause = (
                "is fitted to all the training windows first, and a DataLoader cannot give those."
            )
            remedy = "Pass the SleepDataModule itself: trainer.fit(model, data)."
            raise ConfigError(type(self).__name__, f"{cause} {remedy}")

    def _is_prepared(self) -> bool:
        """Loaded weights keep their scalers, unless those have never been fitted."""
        if self.learns_by_gradient and (scalers := self._scalers()):
            return any(scaler.is_fitted for scaler in scalers)
        return self._has_state

    def _scalers(self) -> list[Standardise]:
        return [module for module in self.modules() if isinstance(module, Standardise)]

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        result = super().load_state_dict(*args, **kwargs)
        self._has_state = True
        return result

    def state_on_cpu(self) -> dict[str, Tensor]:
        return {name: value.cpu() for name, value in self.state_dict().items()}

    @classmethod
    def load_from_checkpoint(
        cls, checkpoint_path: Any, *args: Any, trust: bool = False, **kwargs: Any
    ) -> Self:
        """The trained module of a run's checkpoint, or of one that a plain ``Trainer`` has saved.

        The arguments are Lightning's. As with `somnotorch.load`, the file cannot run code unless
        you `trust` it. Of an ensemble you get the first member, with a warning. The module takes
        windows, and gives probabilities that are not calibrated. To score a night, use
        `somnotorch.load`.
        """
        # Checkpoints are a layer above the models, but Lightning puts this method here.
        from somnotorch.inference.loading import load_module

        by_lightning = super().load_from_checkpoint
        return load_module(cls, by_lightning, checkpoint_path, *args, trust=trust, **kwargs)

    # Validation and testing

    def validation_step(self, batch: Batch, batch_idx: int) -> None:
        self._update_metrics(batch, self.trainer.val_dataloaders)

    def on_validation_epoch_end(self) -> None:
        self._log_metrics("val")

    def test_step(self, batch: Batch, batch_idx: int) -> None:
        self._update_metrics(batch, self.trainer.test_dataloaders)
        # A callback's on_test_epoch_end comes before the module's, and must see the metrics.
        if batch_idx + 1 == self.trainer.num_test_batches[0]:
            self._log_metrics("test")

    def _update_metrics(self, batch: Batch, loaders: Any) -> None:
        if self.night_metrics is None:
            nights = _nights_of(loaders)
            self.night_metrics = NightMetrics(nights, self.calibrations, self._announce)
        self.night_metrics.update(batch["piece"], self.batch_probabilities(batch))

    def _announce(self, windows: NightWindows, by_output: Mapping[str, LabelledNight]) -> None:
        """Show a stitched night to each `NightCallback`."""
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(callback, NightCallback):
                callback.on_night_stitched(self.trainer, windows, by_output)

    def _log_metrics(self, split: str) -> None:
        metrics, self.night_metrics = self.night_metrics, None
        if metrics is None:  # a subclass has steps of its own
            return
        self.latest_counts = metrics.compute()
        self.latest_counts_by_record = metrics.by_record
        logged = logged_metrics(split, self.latest_counts, metrics.nights.task.outputs)
        logger = None if self.writes_to_loggers else False
        for name, value in logged.items():
            self.log(name, value, prog_bar=name == f"{split}/score", logger=logger, batch_size=1)


def _nights_of(loaders: Any) -> NightDataset:
    loader = loaders[0] if isinstance(loaders, list | tuple) and len(loaders) == 1 else loaders
    nights = getattr(loader, "dataset", None)
    if isinstance(nights, Subset):  # as under ``overfit_batches``
        nights = nights.dataset
    if not isinstance(nights, NightDataset):
        cause = "must be one of a SleepDataModule's, which keep each night's windows in order."
        raise ConfigError("the validation or test loader", cause)
    return nights
