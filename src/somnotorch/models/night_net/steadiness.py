"""How steady a waveform's amplitude is. Like the fixed filters, this definition is frozen."""

import torch
from torch import Tensor

from somnotorch.models.night_net.context import maxima_around, sums_around

_SPANS = (20, 60)  # seconds on each side
#: How many measures of steadiness there are, and the seconds on each side that can change one.
STEADINESS = 6 * len(_SPANS)
STEADINESS_FIELD = max(_SPANS) + 2
_BELOW_ALL = -9.0  # stands for the log amplitude of a missing second, so that no maximum takes it


def steadiness(samples: Tensor, present: Tensor) -> Tensor:
    """How much the log amplitude over 1 s and over 5 s varies around each second: ``(N, S, 12)``.

    Each span gives both amplitudes' variances, how far they rise above their mean, and how far they
    fall below it. Unsteady breathing marks an arousal, which a network is slow to learn from few
    nights.
    """
    logs = _log_amplitudes(samples, present)
    moments = torch.cat([present, logs, logs.square()], dim=-1)
    both_signs = torch.cat([logs, -logs], dim=-1).masked_fill(present == 0, _BELOW_ALL)
    measures = []
    for span in _SPANS:
        count, total, squares = sums_around(moments, span).split([1, 2, 2], dim=-1)
        count = count.clamp_min(1)
        mean = total / count
        variance = (squares / count - mean.square()).clamp_min(0)
        extremes = maxima_around(both_signs, span, _BELOW_ALL)
        excursions = extremes - torch.cat([mean, -mean], dim=-1)
        measures += [variance + 1e-3, excursions.square() + 1e-2]
    return torch.cat(measures, dim=-1).log()


def _log_amplitudes(samples: Tensor, present: Tensor) -> Tensor:
    """Over each second, and over the 5 s around it: ``(N, S, 2)``, with 0 where it is missing."""
    seconds = samples.unflatten(-1, (present.shape[1], -1))
    power = seconds.norm(dim=-1, keepdim=True).square() / seconds.shape[-1] * present
    longer = sums_around(power, 2) / sums_around(present, 2).clamp_min(1)
    return 0.5 * (torch.cat([power, longer], dim=-1).clamp_min(0) + 1e-3).log() * present
