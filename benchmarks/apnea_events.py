"""The ODI and the apnea model's events, beside pobm, a one-line rule and the scorers.

``python benchmarks/apnea_events.py HUGCDN TAO UCDDB [PLOT.png]``

Each night with timed events is scored by a rule whose lags were fitted to the other nights. The
network is not involved, so this takes under a minute.
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.signal import find_peaks

import somnotorch
from somnotorch.metrics.desaturation_fitting import ScoredOximetry, fit_rule
from somnotorch.postprocessing import events
from somnotorch.postprocessing.desaturations import DesaturationRule
from somnotorch.recording.oximetry import Oximetry, clean_saturation
from somnotorch.recording.reference import reference_night
from somnotorch.recording.severity import index_interval
from somnotorch.report.figures import COLOURS, GUIDE, figure
from somnotorch.steps.base import bridged


class Night(NamedTuple):
    scored: ScoredOximetry
    events: np.ndarray
    hours: float

    @property
    def saturation(self) -> np.ndarray:
        return self.scored.oximetry.saturation

    @property
    def index(self) -> float:
        """The scorer's, per recorded hour."""
        return len(self.events) / self.hours


def read(record: somnotorch.Record) -> Night:
    recording, scoring = record.open()
    oximetry = Oximetry(clean_saturation(recording.pick("SpO2")[0]).read())
    reference = reference_night(scoring.examined_for(["apnea"]))
    cohort, is_timed = record.path.parent.name, scoring.resolution is None
    scored = ScoredOximetry(record.name, cohort, record.criterion, oximetry, reference, is_timed)
    return Night(scored, np.reshape(scoring.spans("apnea"), (-1, 2)), recording.duration / 3600)


def our_odi(night: Night, points: int) -> float:
    oximetry = night.scored.oximetry
    return 3600 * oximetry.desaturations.reach(points).sum() / oximetry.valid_seconds


def pobms_odi(saturation: np.ndarray, points: int) -> float:
    """pobm 1.2 asks for a name that NumPy 2 has moved, and numbers its events in 8 bits."""
    from pobm.obm.desat import DesaturationsMeasures

    with (
        mock.patch.object(np, "RankWarning", np.exceptions.RankWarning, create=True),
        mock.patch.object(np, "int8", np.int64),
    ):
        valid = saturation[np.isfinite(saturation)].round()
        return DesaturationsMeasures(ODI_Threshold=points).compute(valid).ODI


def baseline(saturation: np.ndarray, points: int) -> np.ndarray:
    """Every dip of this prominence within two minutes is an event, 38 to 16 s before its nadir."""
    nadirs, _ = find_peaks(-bridged(saturation), prominence=points - 0.5, wlen=120, distance=15)
    return nadirs[np.isfinite(saturation[nadirs]), None] - np.array([38, 16])


def detected(rule: DesaturationRule, night: Night, criterion: int) -> np.ndarray:
    spans, probabilities = rule.candidates(night.scored.oximetry, criterion)
    return spans[probabilities >= rule.threshold]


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


def without(held_out: list[Night], nights: list[Night]) -> DesaturationRule:
    names = {night.scored.subject for night in held_out}
    others = [night.scored for night in nights if night.scored.subject not in names]
    return fit_rule(others, DesaturationRule())


def timed_table(timed: list[Night], nights: list[Night]) -> None:
    print("| Night | Scorer | Ours, 3% | Ours, 4% | Baseline, 3 points | Baseline, 4 points |")
    for night in timed:
        rule = without([night], nights)
        found = [detected(rule, night, criterion) for criterion in (3, 4)]
        found += [baseline(night.saturation, points) for points in (3, 4)]
        cells = [night.scored.subject, f"{night.index:.1f}"]
        print("|", " | ".join(cells + [describe(own, night) for own in found]), "|")


def coverage(coarse: list[Night], nights: list[Night]) -> float:
    """The share of unseen nights whose scorer is within the 95% interval, over five folds."""
    is_inside = []
    for fold in range(5):
        rule = without(coarse[fold::5], nights)
        for night in coarse[fold::5]:
            index = len(detected(rule, night, night.scored.criterion)) / night.hours
            low, high = index_interval(index, night.hours, rule.spread)
            is_inside.append(low <= night.index <= high)
    return float(np.mean(is_inside))


def indices(nights: list[Night]) -> dict[str, np.ndarray]:
    """Each night's count per hour by each method, for 3 and for 4 points."""
    columns: dict[str, list[float]] = {}
    for points in (3, 4):
        columns[f"ours, ODI{points}"] = [our_odi(night, points) for night in nights]
        columns[f"pobm, ODI{points}"] = [pobms_odi(night.saturation, points) for night in nights]
        counts = [len(baseline(night.saturation, points)) / night.hours for night in nights]
        columns[f"baseline, {points} points"] = counts
    return {name: np.array(column) for name, column in columns.items()}


def odi_tables(nights: list[Night], columns: dict[str, np.ndarray], coarse: int) -> None:
    """Every night, and then a summary of the first `coarse`, which are HuGCDN's."""
    print("| Night | Scorer |", " | ".join(columns), "|")
    for number, night in enumerate(nights):
        cells = [night.index, *(column[number] for column in columns.values())]
        print("|", night.scored.subject, "|", " | ".join(f"{cell:.1f}" for cell in cells), "|")
    true = np.array([night.index for night in nights[:coarse]])
    is_control = np.array([night.scored.subject.startswith("C") for night in nights[:coarse]])
    for name, column in columns.items():
        errors = column[:coarse] - true
        line = f"HuGCDN, {name}: error {np.abs(errors).mean():.1f}, bias {errors.mean():+.1f}"
        line += f", error on the half that did not shape the rule {np.abs(errors[1::2]).mean():.1f}"
        print(f"{line}, controls with 5 or more: {(column[:coarse][is_control] >= 5).sum()}")


def plot(path: Path, nights: list[Night], columns: dict[str, np.ndarray], coarse: int) -> None:
    true = np.array([night.index for night in nights])
    note = f"{coarse} nights of HuGCDN2014-OXI (dots), and those of Tao and UCDDB (crosses)."
    with figure(path, 1, 2, note=note, sharex=True, sharey=True) as axes:
        for ax, points in zip(axes, (3, 4), strict=True):
            ax.plot([0, 100], [0, 100], **GUIDE)
            for who, colour in zip(("ours", "pobm"), COLOURS, strict=False):
                column = columns[f"{who}, ODI{points}"]
                ax.scatter(true[:coarse], column[:coarse], s=12, color=colour, label=who)
                ax.scatter(true[coarse:], column[coarse:], s=40, color=colour, marker="x")
            ax.set(title=f"ODI{points}", xlabel="The scorer's apneas and hypopneas, events/h")
        axes[0].set(ylabel="Desaturations, events/h")
        axes[0].legend()


def main(hugcdn: Path, tao: Path, ucddb: Path, path: Path | None = None) -> None:
    coarse = [read(record) for record in somnotorch.find_records("hugcdn", hugcdn)]
    records = somnotorch.find_records(tao) + somnotorch.find_records(ucddb, criterion=4)
    timed = [read(record) for record in records]
    nights = coarse + timed
    columns = indices(nights)
    odi_tables(nights, columns, len(coarse))
    timed_table(timed, nights)
    print(
        f"HuGCDN's scorer is within the 95% interval on {coverage(coarse, nights):.0%} of nights."
    )
    print("Fitted to all nights:", without([], nights))
    if path:
        plot(path, nights, columns, len(coarse))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*map(Path, sys.argv[1:]))
