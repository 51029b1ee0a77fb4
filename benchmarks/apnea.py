"""The apnea model's index on unseen nights, beside counting desaturations.

``python benchmarks/apnea.py RUN HUGCDN APNEA_ECG PLOT.png``

RUN is a run of ``experiment=apnea split=kfold``. Each night is scored as ``predict`` would, by the
fold that has not seen its subject.
"""

import csv
import sys
from pathlib import Path

import numpy as np
from apnea_events import baseline
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

import somnotorch
from somnotorch.metrics.classification import agreement
from somnotorch.recording.oximetry import clean_saturation
from somnotorch.recording.severity import SEVERITIES, severity
from somnotorch.report.figures import COLOURS, figure
from somnotorch.steps.base import bridged


def held_out(run: Path, records: list[somnotorch.Record], channels: list[str] | None) -> list[dict]:
    """Each record's statistics, from the fold that tests on it."""
    with (run / "splits.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["split"] == "test"]
    folds = {row["record"].rpartition(":")[2]: row["fold"] for row in rows}
    models = {
        k: somnotorch.load(run / f"fold_{k}" / "best.ckpt", channels=channels)
        for k in set(folds.values())
    }
    return [models[folds[record.name]].predict(record.path).statistics for record in records]


def column(nights: list[dict], name: str = "apneas_per_recorded_hour") -> np.ndarray:
    return np.array([night.get(name, np.nan) for night in nights])


def surge_index(record: somnotorch.Record) -> float:
    """The simplest rule: the heart rate's surges of ten beats a minute or more, 30 s apart."""
    recording = somnotorch.read_recording(record.path)
    heart_rate = somnotorch.load("apnea").signals(recording)[0].at_rate(1).read()
    surges, _ = find_peaks(uniform_filter1d(bridged(heart_rate), 10), prominence=10, distance=30)
    return 3600 * len(surges) / recording.duration


def describe(
    name: str, found: np.ndarray, true: np.ndarray, nights: list[dict] | None = None
) -> None:
    errors, classes = found - true, list(SEVERITIES)
    confusion = np.zeros((len(classes),) * 2, int)
    for pair in zip(true, found, strict=True):
        confusion[tuple(classes.index(severity(index)) for index in pair)] += 1
    figures = agreement(confusion)
    line = f"{name:34} error {np.abs(errors).mean():4.1f}, bias {errors.mean():+5.1f}, "
    line += "limits {:+5.1f} to {:+5.1f}, ".format(*limits(errors))
    line += f"same class {figures['accuracy']:.0%}, kappa {figures['kappa']:.2f}"
    if nights:
        inside = (column(nights, "apnea_index_low") <= true) & (
            true <= column(nights, "apnea_index_high")
        )
        line += f", in the interval {inside.mean():.0%}"
    print(line, confusion.tolist(), flush=True)


def limits(errors: np.ndarray) -> np.ndarray:
    return errors.mean() + 1.96 * errors.std(ddof=1) * np.array([-1, 1])


def bland_altman(path: Path, methods: dict[str, np.ndarray], true: np.ndarray) -> None:
    note = f"{len(true)} nights of HuGCDN2014-OXI. Lines: the mean difference and its 95% limits."
    with figure(path, 1, len(methods), note=note, sharex=True, sharey=True) as axes:
        for ax, (name, found) in zip(axes, methods.items(), strict=True):
            ax.scatter((found + true) / 2, found - true, s=14, color=COLOURS[0])
            ax.axhline((found - true).mean(), color="black", linewidth=1)
            for limit in limits(found - true):
                ax.axhline(limit, color="black", linewidth=0.8, linestyle="--")
            ax.set(title=name, xlabel="Mean of the two, events an hour")
        axes[0].set(ylabel="Minus the scorer's, events an hour")


def main(run: Path, hugcdn: Path, apnea_ecg: Path, plot: Path) -> None:
    records = somnotorch.find_records("hugcdn", hugcdn)
    opened = [record.open() for record in records]
    true = np.array([3600 * len(scoring.events) / night.duration for night, scoring in opened])
    oximetry, heart = held_out(run, records, None), held_out(run, records, ["heart_rate"])
    saturations = [clean_saturation(night.pick("SpO2")[0]).read() for night, _ in opened]
    methods = {
        "apnea, 4% criterion": column(oximetry, "apneas_per_recorded_hour_4pct"),
        "baseline, 4 points": np.array([3600 * len(baseline(s, 4)) / len(s) for s in saturations]),
    }
    for name, found in methods.items():
        describe(f"HuGCDN, {name}", found, true)
    describe("HuGCDN, apnea, 3% criterion", column(oximetry), true)
    describe("HuGCDN, heart rate alone", column(heart), true, heart)
    bland_altman(plot, methods | {"apnea, heart rate alone": column(heart)}, true)
    rows = [
        line.split() for line in (apnea_ecg / "additional-information.txt").read_text().splitlines()
    ]
    indices = {row[0]: row[7] for row in rows if len(row) == 12}
    records = somnotorch.find_records("apnea_ecg", apnea_ecg)
    nights = held_out(run, records, None)
    true = np.array([float(indices[record.name]) for record in records])
    describe("Apnea-ECG, beats, against its AHI", column(nights), true, nights)
    describe("Apnea-ECG, baseline of surges", np.array(list(map(surge_index, records))), true)
    subjects = sorted({record.subject for record in records})
    unseen = np.array([subjects.index(record.subject) % 2 == 1 for record in records])
    describe("Apnea-ECG, not used for the design", column(nights)[unseen], true[unseen])


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
