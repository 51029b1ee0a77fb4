"""A prediction as the files that other tools read."""

import re
from pathlib import Path

import numpy as np
import torch

from somnotorch.errors import warn
from somnotorch.evaluation.areas import to_bins
from somnotorch.files import write_table
from somnotorch.formats.edf_annotations import write_annotations
from somnotorch.formats.vec import write_vec
from somnotorch.inference.prediction import Detection, Prediction
from somnotorch.recording.scoring import STAGES
from somnotorch.recording.targets import CHALLENGE_RATE

#: What follows a record's name in each kind of output.
ENDINGS = {
    "vec": ".vec",
    "events": "_events.tsv",
    "hypnogram": "_hypnogram.csv",
    "drowsiness": "_drowsiness.csv",
    "edf": "_annotations.edf",
    "report": ".html",
}
_NEEDS = {"vec": {"arousal"}, "hypnogram": {"stage"}, "drowsiness": {"drowsiness"}}


def possible_kinds(outputs: list[str]) -> list[str]:
    needs = _NEEDS | {"events": set(outputs) - {"stage"}}
    return [kind for kind in ENDINGS if set(outputs) & needs.get(kind, set(outputs))]


def export_vec(prediction: Prediction, path: Path) -> None:
    if prediction.unscored:
        warn(path, "has 0 in gaps and flat stretches: the format needs a number for every sample.")
    curve = prediction.curves["arousal"]
    bins = to_bins(torch.from_numpy(np.nan_to_num(curve.values[:, 1]))).numpy().astype(np.int16)
    write_vec(path, np.repeat(bins, np.diff(curve.sample_edges(CHALLENGE_RATE))))


def describe_drivers(event: Detection) -> str:
    """The three channels whose absence lowers the probability most, and by how much."""
    falls = [f"{name} {fall:.2f}" for name, fall in event.drivers.items() if fall >= 0.005]
    return ", ".join(falls[:3])


def export_events(prediction: Prediction, path: Path) -> None:
    header = ["onset", "duration", "trial_type", "probability", "target", "drivers", "in_wake"]
    rows = [
        (
            *(round(e.onset, 3), round(e.duration, 3), e.kind, round(e.probability, 3)),
            *(prediction.targets[e.kind], describe_drivers(e) or "n/a"),
            "n/a" if awake is None else str(awake).lower(),
        )
        for e, awake in zip(prediction.events, prediction.in_wake, strict=True)
    ]
    write_table(path, header, rows)


def _cells(values: np.ndarray) -> list[object]:
    return ["" if np.isnan(value) else round(value, 5) for value in np.atleast_1d(values).tolist()]


def export_hypnogram(prediction: Prediction, path: Path) -> None:
    epochs = enumerate(zip(prediction.hypnogram, prediction.probability("stage"), strict=True))
    write_table(
        path, ["onset", "stage", *STAGES], [(30 * i, s, *_cells(p)) for i, (s, p) in epochs]
    )


def export_drowsiness(prediction: Prediction, path: Path) -> None:
    rows = [(30 * i, *_cells(p)) for i, p in enumerate(prediction.probability("drowsiness"))]
    write_table(path, ["onset", "probability"], rows)


#: The exports that need nothing but the prediction.
TABLES = {
    "vec": export_vec,
    "events": export_events,
    "hypnogram": export_hypnogram,
    "drowsiness": export_drowsiness,
}


def export_edf(prediction: Prediction, path: Path, clock: float | None) -> None:
    """An event in wake is followed by the annotation ``in wake``, at the same time."""
    targets = ", ".join(
        f"{output}={name}" for output, name in prediction.targets.items() if output != name
    )
    # A word for an event in this note would be read back as one.
    note = f"somnotorch {prediction.model['experiment']} {targets}".replace("arousal=", "target=")
    note = re.sub(r"arousal_|apnea ?", "", note).strip()
    marks: list[tuple[float, float | None, str]] = [(0, None, note)]
    for event, awake in zip(prediction.events, prediction.in_wake, strict=True):
        times = round(event.onset, 3), round(event.duration, 3)
        marks += [(*times, text) for text in [event.kind, *["in wake"] * bool(awake)]]
    if stages := prediction.stage_track():
        marks += [
            (a, round(b - a, 3), f"Sleep stage {STAGES[k]}") for a, b, k in stages.spans() if k >= 0
        ]
    write_annotations(path, marks, clock)
