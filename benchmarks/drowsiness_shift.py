"""How many epochs change when a night's first beats are dropped.

``python benchmarks/drowsiness_shift.py APNEA_ECG [CHECKPOINT]``
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import somnotorch
from somnotorch.formats.wfdb_annotations import read_beats


def is_drowsy(model: somnotorch.Predictor, intervals: np.ndarray) -> np.ndarray:
    with tempfile.TemporaryDirectory() as scratch:
        np.savetxt(path := Path(scratch, "intervals.txt"), intervals * 1000, "%d")
        prediction = model.predict(path)
    return prediction.probability() >= prediction.estimates["drowsiness"].threshold


def main(root: str, checkpoint: str = "drowsiness") -> None:
    model, shares = somnotorch.load(checkpoint), []
    for path in sorted(Path(root).glob("*.qrs")):
        intervals = np.diff(read_beats(path))
        whole, *shifted = (is_drowsy(model, intervals[dropped:]) for dropped in range(3))
        shares.append(max((whole[: len(own)] != own).mean() for own in shifted))
        print(f"{path.stem}: {shares[-1]:.1%} flip; {intervals[:2].sum():.1f} s were dropped")
    print(f"The median is {np.median(shares):.1%}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
