"""The apnea model's events from SpO2, beside a one-line rule.

``python benchmarks/apnea_events.py HUGCDN TAO UCDDB``

Each night with timed events is scored by a model of the dips that was fitted to all other nights.
HuGCDN's are scored in five folds. The network is not involved, so this takes seconds.
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

import somnotorch
from somnotorch.metrics.fitting import ScoredDips, fit_dip_model
from somnotorch.postprocessing import events
from somnotorch.postprocessing.desaturations import DipModel, find_dips
from somnotorch.recording.oximetry import clean_saturation
from somnotorch.recording.statistics import index_interval
from somnotorch.recording.targets import find_target
from somnotorch.steps.base import bridged


class Night(NamedTuple):
    saturation: np.ndarray
    scored: ScoredDips
    events: np.ndarray
    hours: float


def read(record: somnotorch.Record) -> Night:
    recording, scoring = record.open()
    saturation = clean_saturation(recording.pick("SpO2")[0]).read()
    truth = find_target("apnea", "all").labels(scoring, recording.duration)
    dips = find_dips(saturation)
    scored = ScoredDips.of(record.name, record.criterion, dips, truth, scoring.resolution)
    marked = np.array(
        [(e.onset, e.onset + e.duration) for e in scoring.events if e.kind == "apnea"]
    )
    return Night(saturation, scored, marked.reshape(-1, 2), recording.duration / 3600)


def baseline(saturation: np.ndarray, points: int) -> np.ndarray:
    """Every dip of this prominence within two minutes is an event, 38 to 16 s before its nadir."""
    nadirs, _ = find_peaks(-bridged(saturation), prominence=points - 0.5, wlen=120, distance=15)
    return nadirs[np.isfinite(saturation[nadirs]), None] - np.array([38, 16])


def detected(model: DipModel, night: Night, criterion: int) -> np.ndarray:
    dips = night.scored.dips
    return model.spans(dips)[model.probabilities(dips, criterion) >= model.threshold]


def f1_by_any_overlap(found: np.ndarray, true: np.ndarray) -> float:
    taken: set[int] = set()
    for start, end in found:
        overlapping = np.flatnonzero((true[:, 0] < end) & (true[:, 1] > start)).tolist()
        taken.update([number for number in overlapping if number not in taken][:1])
    return 2 * len(taken) / (len(found) + len(true))


def describe(found: np.ndarray, night: Night) -> str:
    """Events an hour, the F1 by any overlap, and the F1 at an intersection over union of 0.3."""
    strict = 2 * len(events.match(found, night.events)) / (len(found) + len(night.events))
    loose = f1_by_any_overlap(found, night.events)
    return f"{len(found) / night.hours:.1f}, {loose:.2f}, {strict:.2f}"


def without(held_out: list[Night], nights: list[Night]) -> DipModel:
    names = {night.scored.subject for night in held_out}
    return fit_dip_model([n.scored for n in nights if n.scored.subject not in names], DipModel())


def timed_table(timed: list[Night], nights: list[Night]) -> None:
    print("| Night | Scorer | Ours, 3% | Ours, 4% | Baseline, 3 points | Baseline, 4 points |")
    for night in timed:
        model = without([night], nights)
        found = [detected(model, night, criterion) for criterion in (3, 4)]
        found += [baseline(night.saturation, points) for points in (3, 4)]
        cells = [night.scored.subject, f"{len(night.events) / night.hours:.1f}"]
        print("|", " | ".join(cells + [describe(own, night) for own in found]), "|")


def coarse_table(coarse: list[Night], nights: list[Night]) -> None:
    indices: dict[str, list[float]] = {}
    scored, is_inside = [], []
    for fold in range(5):
        model = without(coarse[fold::5], nights)
        for night in coarse[fold::5]:
            counts = {f"ours, {c}%": len(detected(model, night, c)) for c in (3, 4)}
            counts |= {f"baseline, {p} points": len(baseline(night.saturation, p)) for p in (3, 4)}
            for name, count in counts.items():
                indices.setdefault(name, []).append(count / night.hours)
            scored.append(len(night.events) / night.hours)
            low, high = index_interval(indices["ours, 4%"][-1], night.hours, model.spread)
            is_inside.append(low <= scored[-1] <= high)
    true = np.array(scored)
    for name, found in indices.items():
        errors, normal = found - true, np.array(found)[true < 5] < 5
        print(f"{name}: error {np.abs(errors).mean():.1f}, bias {errors.mean():+.1f},", end=" ")
        print(f"{normal.sum()} of {len(normal)} normal nights stay normal")
    print(f"The scorer is within the 95% interval on {np.mean(is_inside):.0%} of the nights.")


def main(hugcdn: Path, tao: Path, ucddb: Path) -> None:
    coarse = [read(record) for record in somnotorch.find_records("hugcdn", hugcdn)]
    records = somnotorch.find_records(tao) + somnotorch.find_records(ucddb, criterion=4)
    timed = [read(record) for record in records]
    timed_table(timed, timed + coarse)
    coarse_table(coarse, timed + coarse)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(Path, sys.argv[1:]))
