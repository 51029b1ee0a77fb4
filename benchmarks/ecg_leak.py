"""How far RLS lowers the ECG-locked average in real EEG: ``python benchmarks/ecg_leak.py FOLDER``.

The folder holds Challenge records with O2-M1, E1-M2 and ECG. The first 300 are used.
"""

import sys

import numpy as np
import torch
from common import pipeline

from somnotorch import read_recording
from somnotorch.datasets.discovery import find_records
from somnotorch.steps.heart import detect_beats

CPU = torch.device("cpu")
AROUND = np.arange(-10, 11)  # samples: the QRS complex


def locked(values: np.ndarray, beats: np.ndarray) -> float:
    """The peak-to-peak µV of the mean around the beats."""
    return float(np.ptp(values[beats[:, None] + AROUND].mean(axis=0)))


if __name__ == "__main__":
    path, rows = pipeline("arousal_sleeptight", "channels=[O2-M1,E1-M2,ECG]"), []
    for record in find_records("challenge2018", sys.argv[1])[:300]:
        before = path.steps[0](path.montage.pick(read_recording(record.path)).channels, CPU)
        after = path.steps[1](before, CPU)[0].read()
        beats = np.round(detect_beats(before[2]) * 200).astype(int)
        if len(beats := beats[(beats > 400) & (beats < len(after) - 400)]) >= 30:
            shuffled = beats + np.random.default_rng(0).integers(-300, 300, len(beats))
            rows.append(
                [locked(before[0].read(), beats), locked(after, beats), locked(after, shuffled)]
            )
    table = np.array(rows)
    for title, part in (
        ("all", table),
        ("worst quarter", table[table[:, 0] >= np.quantile(table[:, 0], 0.75)]),
    ):
        print(
            "{}, {} records: median {:.1f} µV before, {:.1f} after, {:.1f} at random times".format(
                title, len(part), *np.median(part, axis=0)
            )
        )
