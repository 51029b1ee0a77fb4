"""Counts that add up over nights, subjects, folds and processes, and the figures made of them."""

import re
from collections.abc import Iterable, Mapping

import numpy as np
import torch

from somnotorch.evaluation.agreement import agreement, by_class, ratio
from somnotorch.evaluation.areas import Areas, areas, histogram, many_areas
from somnotorch.evaluation.calibration import reliability
from somnotorch.evaluation.outcome import Outcome
from somnotorch.recording.scoring import STAGES
from somnotorch.recording.targets import CHALLENGE_RATE

#: One subject's arrays for one output, by name.
Tally = dict[str, np.ndarray]
#: Tallies by output, and then by subject. ``OUTPUT from CHANNELS`` is with those channels alone,
#: and either name with `` in COHORT`` behind it holds one cohort's share.
Tallies = dict[str, dict[str, Tally]]

HEADLINES = ("auroc", "auprc", "accuracy", "kappa", "macro_f1")
#: With fewer subjects a bootstrap interval is far too narrow, and each subject's figure is given.
LEAST_FOR_INTERVAL = 10
_OF_FOLD = "histogram of fold "
_ONSET_STEP, _ONSET_BINS = 0.1, 600
_RESAMPLES = 1000


def as_weighted(values: np.ndarray, counts: np.ndarray) -> tuple[torch.Tensor, ...]:
    """Rows of two classes as the arguments of `GrossAreas.update`."""
    truth = torch.tensor([0, 1]).expand(len(counts), 2)
    return torch.from_numpy(values[:, 1:]).expand(-1, 2), truth, torch.from_numpy(counts)


def tally(outcome: Outcome) -> Tally:
    values, counts = outcome.rows()
    result = {"reliability": reliability(values, counts)}
    if outcome.estimate.target.is_binary:
        result["histogram"] = histogram(*as_weighted(values, counts)).numpy()
    else:
        result["confusion"] = (
            counts.T @ np.eye(counts.shape[1], dtype=np.int64)[values.argmax(axis=1)]
        )
    if outcome.has_events:
        errors, found, true = outcome.match_events(outcome.estimate.curve())
        steps = np.minimum((np.abs(errors) / _ONSET_STEP).round().astype(int), _ONSET_BINS - 1)
        result["events"] = np.array([len(errors), found, true])
        result["onset_errors"] = np.bincount(steps, minlength=_ONSET_BINS)
        hours = counts.sum() / CHALLENGE_RATE / 3600
        result["index"] = np.array([found, true, hours])
    elif outcome.has_count:
        result["index"] = outcome.count_events(outcome.estimate.curve())
    if outcome.resolution:
        positive = values[:, 1] >= 0.5
        result["steps"] = np.array(
            [counts[positive, 1].sum() + counts[~positive, 0].sum(), counts.sum()]
        )
    return result


def total(tallies: Iterable[Tally]) -> Tally:
    result: Tally = {}
    for one in tallies:
        for name, counts in one.items():
            result[name] = result.get(name, 0) + counts
    return result


def merge(parts: Iterable[Tallies]) -> Tallies:
    merged: Tallies = {}
    for part in parts:
        for output, subjects in part.items():
            for subject, counts in subjects.items():
                known = merged.setdefault(output, {})
                known[subject] = total([known.get(subject, {}), counts])
    return merged


def of_fold(tallies: Tallies, number: int) -> Tallies:
    """With each histogram also under its fold's name, which keeps it apart in a merge."""
    return {
        output: {
            subject: one | ({f"{_OF_FOLD}{number}": one["histogram"]} if "histogram" in one else {})
            for subject, one in subjects.items()
        }
        for output, subjects in tallies.items()
    }


def _folds(counts: Iterable[str]) -> list[str]:
    return sorted({name for name in counts if name.startswith(_OF_FOLD)})


def headline(counts: Tally) -> dict[str, float]:
    """Areas are the mean of the folds' that have both classes.

    Each fold has its own model and calibration, so pooled probabilities would rank folds as much as
    windows. A confusion matrix holds decisions, and can be pooled.
    """
    if "histogram" not in counts:
        return agreement(counts["confusion"])
    values = many_areas(np.stack([counts[name] for name in _folds(counts) or ["histogram"]]))
    return Areas(*_weighted_mean(values, np.ones(1)).tolist())._asdict()


def _weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the defined values of the last axis."""
    total = (np.isfinite(values) * weights).sum(axis=-1)
    return np.nansum(values * weights, axis=-1) / np.where(total > 0, total, np.nan)


def figures(subjects: Mapping[str, Tally]) -> dict[str, float]:
    """Every figure of one output, with all subjects pooled."""
    counts = total(subjects.values())
    result = headline(counts)
    if _folds(counts):
        result |= {f"{k}_pooled": v for k, v in areas(counts["histogram"])._asdict().items()}
    units = counts.get("histogram", counts.get("confusion", np.zeros(1))).sum()
    result["calibration_error"] = ratio(np.abs(np.subtract(*counts["reliability"])).sum(), units)
    if "confusion" in counts:
        result |= by_class(counts["confusion"], STAGES)
    else:
        result["prevalence"] = ratio(counts["histogram"][1].sum(), units)
    if "events" in counts:
        hits, found, true = counts["events"]
        median = np.searchsorted(counts["onset_errors"].cumsum(), hits / 2) * _ONSET_STEP

        result |= {
            "event_precision": ratio(hits, found),
            "event_recall": ratio(hits, true),
            "event_f1": ratio(2 * hits, found + true),
            "onset_error": round(float(median), 1) if hits else np.nan,
        }
    if "steps" in counts:
        result["step_accuracy"] = ratio(*counts["steps"])
    if len(rates := indices(subjects)):
        errors = rates[:, 0] - rates[:, 1]
        result |= {"index_error": float(np.abs(errors).mean()), "index_bias": float(errors.mean())}
    return result


def indices(subjects: Mapping[str, Tally]) -> np.ndarray:
    """The model's and the scorer's events a scored hour ``(N, 2)``, where they can be counted."""
    rows = [one["index"] for one in subjects.values() if "index" in one and one["index"][2]]
    return np.array([row[:2] / row[2] for row in rows]).reshape(-1, 2)


def resample(subjects: list[Tally]) -> dict[str, np.ndarray]:
    """The headline figures of cohorts drawn with replacement; of none, if the subjects are too few.

    Equal counts get equal draws. A fold weighs as much as the share of its subjects that was drawn.
    """
    if (count := len(subjects)) < LEAST_FOR_INTERVAL:
        return dict.fromkeys(headline(total(subjects)), np.empty(0))
    weights = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)

    def drawn(name: str) -> tuple[np.ndarray, np.ndarray]:
        own = [k for k, one in enumerate(subjects) if name in one]
        stack = np.array([subjects[k][name] for k in own], float)
        return np.tensordot(weights[:, own], stack, 1), weights[:, own].mean(axis=1)

    if "confusion" in subjects[0]:
        draws = [agreement(counts) for counts in drawn("confusion")[0]]
        return {key: np.array([draw[key] for draw in draws]) for key in draws[0]}
    names = _folds(name for one in subjects for name in one) or ["histogram"]
    folds = [(many_areas(counts), share) for counts, share in map(drawn, names)]
    values, shares = (np.stack(parts, axis=-1) for parts in zip(*folds, strict=True))
    return dict(zip(Areas._fields, _weighted_mean(values, shares), strict=True))


def interval(draws: np.ndarray) -> tuple[float, float]:
    """The central 95% of the draws that are defined."""
    defined = draws[np.isfinite(draws)]
    low, high = np.quantile(defined, [0.025, 0.975]) if len(defined) else (np.nan, np.nan)
    return float(low), float(high)


def key(split: str, output: str, figure: str, outputs: Iterable[str]) -> str:
    """A figure's name in ``metrics.json``. Outputs after the first put theirs in front.

    The figures of stages have names of their own, and need none.
    """
    own = output == next(iter(outputs)) or (output == "stage" and figure != "calibration_error")
    return f"{split}/{figure}" if own else f"{split}/{output}_{figure}"


def summarise(
    split: str, tallies: Tallies, outputs: list[str], *, intervals: bool
) -> dict[str, float]:
    """The flat figures of a split. `intervals` adds those over subjects, or each one's figures."""
    result: dict[str, float] = {}
    for group in sorted(tallies, key=lambda g: (" " in g, outputs.index(g.split()[0]), g)):
        values = figures(tallies[group])
        if intervals and len(tallies[group]) >= LEAST_FOR_INTERVAL:
            subjects = [counts for _, counts in sorted(tallies[group].items())]
            for name, draws in resample(subjects).items():
                values[f"{name}_low"], values[f"{name}_high"] = interval(draws)
        found = re.fullmatch(r"(\S+)(?: from (.*?))?(?: in (.*))?", group)
        assert found is not None
        output, channels, cohort = found.groups()
        prefix = f"cohort_{cohort}/" * bool(cohort) + f"only_{channels}/" * bool(channels)
        if prefix:
            values["subjects"] = len(tallies[group])
        result |= {key(prefix + split, output, name, outputs): v for name, v in values.items()}
        if intervals and not prefix and 1 < len(tallies[group]) < LEAST_FOR_INTERVAL:
            result |= {
                key(f"subject_{subject}/{split}", output, name, outputs): value
                for subject, counts in sorted(tallies[group].items())
                for name, value in headline(counts).items()
            }
    return result
