"""The files of the PhysioNet Challenge 2018: ``-arousal.mat`` labels and ``.vec`` predictions."""

import io
import warnings
from pathlib import Path

import h5py
import numpy as np

from somnotorch.errors import FormatError, warn
from somnotorch.formats.text import decode, file_size, read_bytes, to_number
from somnotorch.recording.limits import check_size
from somnotorch.recording.scoring import Scoring
from somnotorch.recording.targets import CHALLENGE_RATE
from somnotorch.recording.track import UNSCORED, Track
from somnotorch.runtime.files import atomic

_STAGE_NAMES = ("wake", "nonrem1", "nonrem2", "nonrem3", "rem")

_LINES = np.array([f"{k / 1000:.3f}\n" for k in range(1001)], "S6")


def read_challenge_labels(path: Path, duration: float | None = None) -> Scoring:
    """Read the target and the stages, which must last `duration` if that is given."""
    head = read_bytes(path, 128)
    if b" Feb " in head and b" 2018 " in head:
        warn(
            path, "has the February 2018 labels, which the organisers replaced. Download it again."
        )
    try:
        with h5py.File(path, "r") as file:
            target = _vector(path, file["data/arousals"])
            stages = np.full(len(target), UNSCORED, np.int8)
            for stage, name in enumerate(_STAGE_NAMES):
                if (mask := file.get(f"data/sleep_stages/{name}")) is not None:
                    stages[_vector(path, mask) > 0] = stage
    except (
        OSError,
        KeyError,
        ValueError,
        IndexError,
        TypeError,
        RuntimeError,
        AttributeError,
    ) as e:
        cause = f"is not a readable Challenge 2018 label file ({e}). Download it again."
        raise FormatError(path, cause) from e
    if duration is not None and len(target) != round(duration * CHALLENGE_RATE):
        samples = round(duration * CHALLENGE_RATE)
        cause = f"has {len(target)} labels, but its signal has {samples} samples."
        raise FormatError(path, f"{cause} Check that both are of the same night.")
    tracks = [Track.from_samples(labels, CHALLENGE_RATE) for labels in (stages, target)]
    return Scoring(str(path), tracks[0], target=tracks[1])


def _vector(path: Path, dataset: h5py.Dataset) -> np.ndarray:
    """The signs of a row or column."""
    check_size(path, seconds=dataset.size / CHALLENGE_RATE)
    values = dataset[()].reshape(max(dataset.shape))
    if not values.size or np.isnan(values).any():
        raise ValueError("it is empty or holds NaN")
    return np.sign(values).astype(np.int8)


def write_challenge_labels(path: Path, target: np.ndarray, stages: np.ndarray) -> None:
    """Write one target label and one stage for each sample."""
    with atomic(path) as scratch:
        with h5py.File(scratch, "w", userblock_size=512) as file:
            arrays = {"arousals": target.astype(np.float64)[:, None]}
            for stage, name in [*enumerate(_STAGE_NAMES), (UNSCORED, "undefined")]:
                arrays[f"sleep_stages/{name}"] = (stages == stage).astype(np.uint8)[None]
            for name, array in arrays.items():
                dataset = file.create_dataset(f"data/{name}", data=array, compression=1)
                dataset.attrs["MATLAB_class"] = np.bytes_(
                    "double" if name == "arousals" else "uint8"
                )
        with scratch.open("r+b") as header:
            text = b"MATLAB 7.3 MAT-file, simulated by somnotorch, HDF5 schema 1.00 ."
            header.write(text.ljust(116) + bytes(8) + b"\0\2IM")


def write_vec(path: Path, thousandths: np.ndarray) -> None:
    """Write probabilities that are given as integers from 0 to 1000."""
    with atomic(path) as scratch, scratch.open("wb") as file:
        for start in range(0, len(thousandths), 2**20):
            file.write(_LINES[thousandths[start : start + 2**20]].tobytes())


def read_vec(path: Path) -> np.ndarray:
    """Read as float32, as the official scorer does."""
    file_size(path)
    text = decode(path, path.read_bytes()).replace(",", ".").replace("\r", "\n")
    try:
        with warnings.catch_warnings(action="ignore"):  # of an empty file, which is reported below
            values = np.loadtxt(io.BytesIO(text.encode()), np.float32, ndmin=2)
    except ValueError:
        values = np.empty((0, 0), np.float32)
    if values.shape[1] != 1 or not values.size:
        bad = next((line for line in text.split("\n") if line and to_number(line) is None), "")
        raise FormatError(path, f"must hold one probability a line, but has {bad[:40]!r}.")
    return values[:, 0]
