"""One of our results, with what a reader needs to judge it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Result(NamedTuple):
    """A `value`, and what it would be by `chance`. NaN stands for what is not known.

    `spread` is the standard deviation over the folds, repetitions or subjects that `spread_over`
    names. `unseen` is the value on unseen subjects, if the paper's protocol has none.
    """

    value: float
    chance: float = np.nan
    spread: float = np.nan
    spread_over: str = ""
    unseen: float = np.nan

    @classmethod
    def mean_of(cls, values: Sequence[float], over: str, chance: float) -> "Result":
        """The mean of the defined `values`, with their spread."""
        defined = [value for value in values if np.isfinite(value)]
        mean = float(np.mean(defined)) if defined else np.nan
        if len(defined) < 2:
            return cls(mean, chance)
        return cls(mean, chance, float(np.std(defined, ddof=1)), f"{len(defined)} {over}")


#: By the names that ``published.yaml`` has for them.
Results = dict[str, Result]
