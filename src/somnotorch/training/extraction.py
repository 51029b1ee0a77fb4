"""An experiment's features for nights that need no scoring."""

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from somnotorch.config.build import build_task
from somnotorch.config.compose import compose, experiment_override
from somnotorch.config.data import method_for
from somnotorch.data.montage import MontageSettings
from somnotorch.data.night import Night
from somnotorch.datasets.record import Record
from somnotorch.errors import DataError, InputError, construct, require, warn
from somnotorch.formats.read import read_recording
from somnotorch.recording.recording import Recording
from somnotorch.runtime.devices import float64_device
from somnotorch.runtime.files import atomic, claimed, write_table
from somnotorch.runtime.progress import progress, say
from somnotorch.training.trainer import join_processes, processes_to_start, session

_READ_KEYS = re.compile(
    r"[+~]*(experiment|channels|optional_channels|rate|steps|windows|features|montages?"
    r"|trainer(?==)|trainer\.accelerator|trainer\.devices)\b"
)


class Extracted(NamedTuple):
    """The `values` of each window. `names` are those of a vector's values, and None for images."""

    onsets: np.ndarray
    durations: np.ndarray
    values: np.ndarray
    names: list[str] | None
    channels: list[str]

    def arrays(self) -> dict[str, Any]:
        times = {"onset": self.onsets, "duration": self.durations}
        return {**times, "images": self.values, "channels": np.array(self.channels)}

    def table(self) -> Any:
        import pandas

        times = pandas.DataFrame({"onset": self.onsets, "duration": self.durations})
        return pandas.concat([times, pandas.DataFrame(self.values, columns=self.names)], axis=1)

    def write(self, path: Path) -> None:
        if self.names is None:
            with atomic(path) as scratch, scratch.open("wb") as file:
                np.savez_compressed(file, **self.arrays())
            return
        windows = zip(self.onsets.tolist(), self.durations.tolist(), self.values, strict=True)
        rows = ([onset, duration, *values] for onset, duration, values in windows)
        write_table(path, ["onset", "duration", *self.names], rows)


class Extractor:
    """The pipeline that training would build for these `recordings`, without any model."""

    def __init__(self, config: dict[str, Any], recordings: Sequence[Any]) -> None:
        if unread := [key for key in config["overrides"] if not _READ_KEYS.match(f"{key}=")]:
            warn(", ".join(unread), "has no effect, because only features are computed.")
        is_alone = not processes_to_start(config["trainer"])
        require(is_alone, "trainer.devices", "must be one device for features.")
        montage = construct(MontageSettings, config["montage"], "montage")
        self.pipeline = build_task(method_for(config, recordings, montage), montage).pipeline
        self.device = float64_device(join_processes(config["trainer"]))
        samples = getattr(self.pipeline.windows, "length", 0) * self.pipeline.layout.rate
        has_features = self.pipeline.features is not None or round(samples) == 1
        cause = "computes no features, but learns from the samples."
        remedy = "Choose some with features=, or take a trained network's with embed."
        require(has_features, config["experiment_name"], f"{cause} {remedy}")

    def __call__(self, recording: Recording) -> Extracted:
        night = Night.of(recording, self.pipeline.open(recording, self.device))
        batches = self.pipeline.batches(night.inputs, self.device)
        values = torch.cat([inputs.cpu() for _, inputs in batches]).numpy()
        names = self.pipeline.value_names(values.shape[1:])
        if names is not None:
            values = values.reshape(len(values), -1).astype(np.float32)
        grid = night.inputs.grid
        values[night.lacks_signal(grid.starts, grid.ends)] = np.nan
        durations = (grid.ends - grid.starts).round(6)
        return Extracted(grid.starts, durations, values, names, self.pipeline.layout.names)


def extract_features(
    experiment: str,
    recording: Any,
    *overrides: str,
    config_dir: str | PathLike[str] | None = None,
) -> Any:
    """The features that an experiment trains on, for every window of a night.

    They are computed on a GPU if there is one. A window that is mostly without signal has NaN.

    Parameters
    ----------
    recording : Recording, path or mne.io.Raw
    overrides : str
        As for `train`, such as ``"features=scattering"`` or ``"channels=[C3-M2]"``.

    Returns
    -------
    pandas.DataFrame or dict
        ``onset`` and ``duration`` in seconds, and then a named column for each feature. For
        images, it is a dictionary of the arrays ``onset``, ``duration``, ``images`` and
        ``channels``.
    """
    config = compose("config", [experiment_override(experiment), *overrides], config_dir)
    recording = read_recording(recording)
    extracted = Extractor(config, [recording])(recording)
    return extracted.arrays() if extracted.names is None else extracted.table()


def extract_folder(config: dict[str, Any], records: list[Record], out: Path) -> int:
    """Write each record's features into `out`. Returns how many were done; the others are named."""
    with claimed(out, wait=True), session():
        _refuse_earlier_files(out, records)
        readable = [record for record in records if _is_readable(record.path)]
        extract = Extractor(config, [record.path for record in readable])
        say(f"Computing features on {extract.device}.")
        done = 0
        for record in progress(readable, "Computing features"):
            try:
                extracted = extract(read_recording(record.path))
            except InputError as error:
                say(f"error: {error}")
                continue
            ending = "npz" if extracted.names is None else "csv"
            extracted.write(out / f"{record.name}_features.{ending}")
            done += 1
    return done


def _refuse_earlier_files(folder: Path, records: list[Record]) -> None:
    for record in records:
        for ending in ("csv", "npz"):
            if (path := folder / f"{record.name}_features.{ending}").exists():
                raise DataError(path, "is there already. Name another --out.")


def _is_readable(path: Path) -> bool:
    try:
        read_recording(path)
    except InputError as error:
        say(f"error: {error}")
        return False
    return True
