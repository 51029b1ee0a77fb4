"""Calibrating probabilities, for each output and each subset of the channels."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import harmonic_mean
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax, softmax

from somnotorch.postprocessing.desaturations import DesaturationRule, mean_rule
from somnotorch.postprocessing.legacy_dips import DipModel

_FLOOR = 2e-3  # a forest's unanimous vote must not count as certainty
RELIABILITY_BINS = 10


class Group(NamedTuple):
    """One output, from all the model's `channels` or some, on all nights or one `cohort`'s."""

    output: str
    channels: tuple[str, ...] = ()
    cohort: str = ""

    @property
    def is_overall(self) -> bool:
        """Whether this is the output with all channels, on all nights."""
        return not self.channels and not self.cohort

    @property
    def prefix(self) -> str:
        """What stands before the group's keys in ``metrics.json``."""
        cohort = f"cohort_{self.cohort}/" if self.cohort else ""
        channels = f"only_{'+'.join(self.channels)}/" if self.channels else ""
        return cohort + channels

    def __str__(self) -> str:
        """The group's name in tables and in stored files, such as ``apnea from SaO2 in lab``."""
        channels = f" from {'+'.join(self.channels)}" if self.channels else ""
        cohort = f" in {self.cohort}" if self.cohort else ""
        return self.output + channels + cohort

    @classmethod
    def from_stored(cls, name: str) -> "Group":
        """Undo ``str(group)``. Only the readers of stored files need this."""
        match = re.fullmatch(r"(\S+)(?: from (.*?))?(?: in (.*))?", name, re.DOTALL)
        if match is None:
            raise ValueError(f"{name!r} names no output")
        output, channels, cohort = match.groups()
        return cls(output, tuple(channels.split("+")) if channels else (), cohort or "")


@dataclass(frozen=True)
class Calibration:
    """``softmax(slope · log p + biases)``: Platt scaling, for any number of classes.

    With no `biases` it changes nothing. `threshold` is the probability at which an event starts.
    `spread` is the standard error of the root of a night's index, if validation could measure it.
    With an `event_spacing`, each peak of the probability is an event, unless a higher one is within
    so many seconds. Earlier checkpoints have an `event_mass` instead, in probability times seconds,
    by which a long detection is cut into several events.
    With `dips`, the events come from the desaturations wherever a night has SpO2.
    """

    slope: float = 1.0
    biases: tuple[float, ...] = ()
    threshold: float = 0.5
    spread: float | None = None
    event_mass: float | None = None
    dips: DesaturationRule | DipModel | None = None
    event_spacing: float | None = None

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Calibration":
        """Undo ``dataclasses.asdict``."""
        if dips := stored.get("dips"):
            dips = DipModel.from_stored(dips) if "by_3" in dips else DesaturationRule(**dips)
        return cls(**{**stored, "dips": dips})

    def __call__(self, probabilities: np.ndarray) -> np.ndarray:
        if not self.biases:
            return probabilities
        return softmax(self.slope * np.log(probabilities + _FLOOR) + self.biases, axis=-1)


def mean_calibration(calibrations: Sequence[Calibration]) -> Calibration:
    """The mean of those that were fitted."""
    dip_models = [c.dips for c in calibrations if c.dips]
    rules = [model for model in dip_models if isinstance(model, DesaturationRule)]
    dips = mean_rule(rules) if rules else next(iter(dip_models), None)
    if not (fitted := [c for c in calibrations if c.biases]):
        return Calibration(threshold=calibrations[0].threshold, dips=dips)
    slope, threshold = np.mean([(c.slope, c.threshold) for c in fitted], axis=0).tolist()
    biases = tuple(np.mean([c.biases for c in fitted], axis=0).tolist())
    squares = [c.spread**2 for c in fitted if c.spread is not None]
    spread = float(np.mean(squares) ** 0.5) if squares else None
    masses = [c.event_mass for c in fitted if c.event_mass]
    mass = harmonic_mean(masses) if masses else None
    spacing = max((c.event_spacing for c in fitted if c.event_spacing), default=None)
    return Calibration(slope, biases, threshold, spread, None if spacing else mass, dips, spacing)


def fit_calibration(probabilities: np.ndarray, counts: np.ndarray, subjects: int) -> Calibration:
    """Maximise the likelihood of `counts` ``(N, classes)``, how often each row met each class.

    Windows of one person are far from independent. So a Gaussian prior pulls towards no change,
    as if each subject gave 25 observations.
    """
    logs, shares = np.log(probabilities + _FLOOR), counts / counts.sum()
    prior = 1 / (25 * subjects)

    def loss(change: np.ndarray) -> tuple[float, np.ndarray]:
        scores = log_softmax((1 + change[0]) * logs + change[1:], axis=1)
        residual = np.exp(scores) * shares.sum(axis=1, keepdims=True) - shares
        gradient = np.append((residual * logs).sum(), residual.sum(axis=0))
        return -(shares * scores).sum() + prior * change @ change / 2, gradient + prior * change

    # A class that the model knows but validation lacks must not be ruled out.
    unseen = ((counts.sum(axis=0) == 0) & (probabilities.mean(axis=0) > 0.01)).any()
    bounds = [(-0.9, 9.0), *[(0.0, 0.0) if unseen else (-20.0, 20.0)] * counts.shape[1]]
    change = minimize(loss, np.zeros(len(bounds)), jac=True, bounds=bounds, method="L-BFGS-B").x
    return Calibration(float(1 + change[0]), tuple(change[1:].tolist()))


def reliability(probabilities: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The expected and the actual hits ``(2, 10)`` in ten bins of confidence.

    Of two classes, the confidence is that in the second. Of more, it is that in the likeliest.
    """
    rows = np.arange(len(counts))
    chosen = np.ones_like(rows) if counts.shape[1] == 2 else probabilities.argmax(axis=1)
    confidence = probabilities[rows, chosen]
    bins = np.minimum((confidence * RELIABILITY_BINS).astype(int), RELIABILITY_BINS - 1)
    weights = (confidence * counts.sum(axis=1), counts[rows, chosen])
    return np.array([np.bincount(bins, weight, RELIABILITY_BINS) for weight in weights])
