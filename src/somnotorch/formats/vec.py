"""The Challenge's ``.vec``: one probability a line, for each sample at 200 Hz."""

import io
import warnings
from pathlib import Path

import numpy as np

from somnotorch.formats.fields import file_size, to_number
from somnotorch.formats.text import decode
from somnotorch.runtime.errors import FormatError
from somnotorch.runtime.files import atomic

_LINES = np.array([f"{k / 1000:.3f}\n" for k in range(1001)], "S6")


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
