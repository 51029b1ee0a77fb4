"""Finding the seconds of a batch of chunks for which channel attributions are needed."""

import math
from collections.abc import Iterable

import numpy as np

from somnotorch.data.windows import Grid
from somnotorch.evaluation.dip_model import SHORTEST_EVENT
from somnotorch.evaluation.estimate import Estimate


def seconds_near_events(
    estimates: Iterable[Estimate], grid: Grid, indices: np.ndarray
) -> np.ndarray:
    """A mask of the chunks' seconds, True wherever one of them may hold an event of the night.

    The `estimates` know only these chunks. An event at their edge may turn out otherwise once the
    rest of the night is known, so the edges always count.
    """
    assert grid.cores is not None
    starts, cores = grid.starts[indices], grid.cores[indices]
    spans = []
    for estimate in estimates:
        if rule := estimate.target.event_rule:
            margin = estimate.smoothing + rule.smoothing + 1
            if estimate.calibration.dips is not None:
                margin += SHORTEST_EVENT
            edge = margin + rule.shortest + rule.shortest_pause + rule.separation
            spans += [(a - margin, b + margin) for a, b in estimate.detect(estimate.curve())]
            spans += [(time - edge, time + edge) for time in (cores.min(), cores.max())]
    wanted = np.zeros(math.ceil(grid.longest), bool)
    for start, (first, last) in zip(starts, cores, strict=True):
        for onset, end in spans:
            if onset < last and end > first:
                wanted[int(max(onset, first) - start) : math.ceil(min(end, last) - start)] = True
    return wanted
