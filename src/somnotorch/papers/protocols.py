"""The five papers' data and protocols, and where a reproduction departs from them."""

import itertools
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from somnotorch.config.compose import compose
from somnotorch.data.montage import Montage, MontageSettings
from somnotorch.datasets.record import Record
from somnotorch.errors import ChannelError, DataError, InputWarning, construct
from somnotorch.formats.read import read_recording
from somnotorch.metrics.summary import primary_metrics
from somnotorch.papers import drowsiness, sleep_index
from somnotorch.papers.analysis import Result, Results, run_analysis
from somnotorch.recording.severity import SEVERITIES
from somnotorch.runs import folder, resume
from somnotorch.training import api

#: An AHI under this is no sleep apnea.
NO_APNEA = SEVERITIES["mild"]
#: Overrides that say where a run reads, works and writes, and leave its result as it is.
_HARMLESS = re.compile(
    r"output|cache(_limit)?|tags|logger.*|loader\.workers|data(\.root)?|trainer"
    r"|trainer\.(accelerator|devices|num_nodes|strategy|enable_progress_bar|logger.*|profiler)"
)


class Job(NamedTuple):
    """The overrides to run a paper with, its folder, and its records. Those may be a subset."""

    settings: Sequence[str]
    path: Path
    records: Sequence[Record]
    is_subset: bool


@dataclass(frozen=True, kw_only=True)
class Paper:
    """What it takes to repeat a paper.

    Attributes
    ----------
    protocol : str
        What the paper states, where its experiment's defaults differ.
    databases : tuple of str
        Where ``reproduce all`` looks for its nights, in this order.
    records, hours : int or None
        The records of the first of those, and fewer hours than they have. None if the paper's data
        is private.
    subjects : int or None
        The paper's number of subjects, who had no sleep apnea. ``reproduce all`` takes as many
        from another database.
    small : str
        The overrides of ``size=small``, which takes at most about `small_hours` of recordings, but
        at least `small_subjects` subjects.
    """

    citation: str
    protocol: str
    measure: Callable[[Job], Results]
    databases: tuple[str, ...] = ("challenge2018",)
    records: int | None = 994
    hours: int | None = 7000
    subjects: int | None = None
    small: str
    small_hours: float = 6
    small_subjects: int = 5


def _trained(job: Job, name: str, *more: str) -> folder.Results:
    """A run's results. One that an earlier try has finished is not run again."""
    path = job.path / name
    settings = [*job.settings, *more, f"output={path}"]
    if not (path / "metrics.json").exists():
        api.train(*settings, records=job.records if job.is_subset else None)
        return folder.read_results(path)
    config, stored = compose("config", settings), folder.read_overrides(path)
    folder.check_same(path, config)
    if stored is not None and departures(stored) != departures(config["overrides"]):
        raise DataError(path, "holds a run with other overrides. Name another output=.")
    resume.check_same_nights(path, job.records)
    return folder.read_results(path)


def _area(results: folder.Results, area: str) -> Result:
    """A run's test AUROC or AUPRC. Its spread is over the folds, or else over the subjects."""
    metrics = results.metrics
    if "folds" in metrics:
        values = [
            v for k, v in metrics.items() if k.startswith("fold_") and k.endswith(f"test/{area}")
        ]
        over = "folds"
    else:
        subjects = next(
            by_subject for group, by_subject in results.test.items() if group.is_overall
        )
        values, over = [primary_metrics(counts)[area] for counts in subjects.values()], "subjects"
    chance = 0.5 if area == "auroc" else metrics["test/prevalence"]
    return Result.mean_of(values, over, chance)._replace(value=metrics[f"test/{area}"])


def _distance_cnn(job: Job) -> Results:
    # Only the ε-distance image has this setting. The user's own comes after the paper's.
    order = ["features.normalise=matrix"]
    order += [setting for setting in job.settings if setting.startswith("features.normalise=")]
    job = job._replace(settings=[setting for setting in job.settings if setting not in order])
    results = {}
    for model, features in product(("cnn_table1", "cnn_table3"), ("distance", "cwt")):
        settings = [
            f"features={features}",
            f"model={model}",
            *(order if features == "distance" else []),
        ]
        run = _trained(job, f"{features}_{model}", *settings)
        for area in ("auprc", "auroc"):
            results[f"{area.upper()} of {features} with {model}"] = _area(run, area)
    return results


def _dwt_mlp(job: Job) -> Results:
    """Thirty subjects train, or half if there are fewer than 60. A fifth of them first validate."""
    count = len({record.subject for record in job.records})
    share = min(30, max(2, count // 2)) / max(count, 3)
    experiment, *others = job.settings
    shares = [f"split.test={1 - share}", f"split.val={share / 5}"]
    run = _trained(job._replace(settings=[experiment, *shares, *others]), "run")
    subjects = Result(run.metrics["train/subjects"])
    return {"Training subjects": subjects, "AUPRC": _area(run, "auprc")}


def _sleeptight(job: Job) -> Results:
    run = _trained(job, "run")
    overall, results = _area(run, "auprc"), {}
    for path in sorted((job.path / "run").glob("fold_*")):
        number = int(path.name.removeprefix("fold_")) + 1
        results[f"AUPRC of fold {number}"] = _area(folder.read_results(path), "auprc")
    areas = [result.value for result in results.values() or [overall] if np.isfinite(result.value)]
    median = float(np.median(areas)) if areas else np.nan
    return results | {"Median AUPRC": overall._replace(value=median)}


def _analysed(analysis: ModuleType) -> Callable[[Job], Results]:
    def measure(job: Job) -> Results:
        config: Any = compose("config", [*job.settings, f"output={job.path}"])
        return run_analysis(analysis, config, job.records if job.is_subset else None)[1]

    return measure


PAPERS = {
    "distance_cnn": Paper(
        citation="Zabihi et al. (2018), Tables 2 and 4",
        protocol="experiment=arousal_distance_cnn data=challenge2018 split=kfold",
        measure=_distance_cnn,
        small="windows.hop=30 trainer.max_epochs=3 loader.batch_size=32 loader.epoch_size=1500 "
        "loader.least_batches=40 split.refit=false",
    ),
    "dwt_mlp": Paper(
        citation="Macias et al. (2018), Section 3",
        protocol="experiment=arousal_dwt_mlp data=challenge2018 split=subject split.refit=true",
        measure=_dwt_mlp,
        small="trainer.max_epochs=20 loader.least_batches=30",
        small_hours=48,
    ),
    "sleeptight": Paper(
        citation="Bhattacharjee et al. (2018), Table 2",
        protocol="experiment=arousal_sleeptight data=challenge2018 split=kfold steps.around=null",
        measure=_sleeptight,
        small="model.head.trees=10 split.refit=false",
    ),
    "drowsiness": Paper(
        citation="Lucas et al. (2022), Tables I and II",
        protocol=f"{' '.join(drowsiness.OVERRIDES)} data=slpdb",
        measure=_analysed(drowsiness),
        databases=("slpdb",),
        records=18,
        hours=80,
        small="split.repeats=5",
        small_hours=100,
    ),
    "sleep_index": Paper(
        citation="Wu et al. (2015), Section IV",
        protocol="experiment=sleep_index data=folder split=random_windows montages=[] "
        "channels=[C3-M2,C4-M1,O1-M2,O2-M1,RESP] model.reducer.per_point=false "
        "model.reducer.least=1 model.head.standardise=false",
        measure=_analysed(sleep_index),
        databases=("challenge2018", "slpdb", "sleep_edf"),
        records=None,
        hours=None,
        subjects=10,
        small="split.repeats=2 model.reducer.whole_night=false model.reducer.landmarks=1000 "
        "model.max_windows=3000",
        small_hours=2,
        small_subjects=1,
    ),
}


def departures(overrides: Mapping[str, str]) -> dict[str, str]:
    """The overrides that can change a result."""
    return {key: value for key, value in overrides.items() if not _HARMLESS.fullmatch(key)}


def hours_of(record: Record) -> float:
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # a run gives them
        return read_recording(record.path).duration / 3600


def apnea_indices(records: Sequence[Record]) -> dict[str, float]:
    """Each subject's highest AHI by its scorer, or infinity if no scoring tells it."""
    indices: dict[str, list[float]] = {}
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # a run gives them
        for record in records:
            scoring = record.open()[1]
            index = scoring.statistics.get("apnea_index", np.nan) if scoring else np.nan
            indices.setdefault(record.subject, []).append(index)
    return {
        subject: max(filter(np.isfinite, values), default=np.inf)
        for subject, values in indices.items()
    }


def of_healthiest_subjects(records: Sequence[Record], count: int) -> list[Record]:
    """The first subjects without sleep apnea, and if those are too few, those with the least."""
    indices = apnea_indices(records)
    ranked = sorted(indices, key=lambda subject: (max(indices[subject], NO_APNEA - 1e-6), subject))
    return [record for record in records if record.subject in ranked[:count]]


def within_hours(records: Sequence[Record], hours: float, min_subjects: int) -> list[Record]:
    """Records at random, a subject after another, until they last `hours` and have the subjects."""
    by_subject: dict[str, list[Record]] = {}
    for number in np.random.default_rng(0).permutation(len(records)):
        by_subject.setdefault(records[number].subject, []).append(records[number])
    turns = itertools.chain.from_iterable(itertools.zip_longest(*by_subject.values()))
    chosen: set[str] = set()
    total = 0.0
    for record in filter(None, turns):
        if total >= hours and len(chosen) >= min_subjects:
            break
        chosen.add(record.name)
        total += hours_of(record)
    return [record for record in records if record.name in chosen]


def nearest_channels(config: Mapping[str, Any], records: Sequence[Record]) -> list[str]:
    """Those of the config's channels that every record has. Any EEG stands in if none of its is."""
    settings = construct(MontageSettings, config["montage"], "montage")
    wanted = Montage.of(config["channels"], config["rate"], settings)
    common = _in_all(wanted, records)
    eeg = wanted.of_kind("eeg")
    if eeg and not set(eeg) & set(common):
        common = _in_all(Montage.of(["EEG"], config["rate"], MontageSettings()), records) + common
    if not common:
        cause = f"has none of {', '.join(wanted.names)} in all its nights."
        raise ChannelError(config["data"]["root"], f"{cause} Name others with channels=[...].")
    return common


def _in_all(montage: Montage, records: Sequence[Record]) -> list[str]:
    montage = replace(montage, optional=True)
    common = list(montage.names)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        for record in records:
            present = montage.present(read_recording(record.path))
            common = [name for name in common if name in present]
    return common
