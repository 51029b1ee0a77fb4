"""Measures of the natural visibility graph of short series."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.features.base import by_rows, suits_kernels
from somnotorch.features.statistics import Named, divide

_PIECE_RATE, _PIECE_SECONDS = 40, 2
_MEASURES = (
    *("mean degree", "degree deviation", "highest degree"),
    *("clustering", "assortativity", "edge length"),
)


def visibility_graph(y: Tensor, valid: Tensor) -> Tensor:
    """The adjacency ``(..., n, n)``: points are joined if all between lie below their line.

    `valid` marks the leading entries that exist.
    """
    position = torch.arange(y.shape[-1], device=y.device)
    lag = position - position[:, None]
    slopes = ((y[..., None, :] - y[..., :, None]) / lag.clamp_min(1)).masked_fill(
        lag <= 0, -torch.inf
    )
    horizon = pad(slopes.cummax(-1).values[..., :-1], (1, 0), value=-torch.inf)
    upper = (slopes > horizon) & valid[..., None, :]
    return (upper | upper.mT).to(y.dtype)


def graph_measures(y: Tensor, valid: Tensor) -> Named:
    if suits_kernels(y):
        from somnotorch.features._kernels.statistics_cpu import visibility

        values = by_rows(visibility, y, len(_MEASURES), valid.sum(-1)).unbind(-1)
    else:
        values = _torch_measures(y, valid)
    return dict(zip(_MEASURES, values, strict=True))


def _torch_measures(y: Tensor, valid: Tensor) -> tuple[Tensor, ...]:
    adjacency = visibility_graph(y, valid)
    nodes, degrees = valid.sum(-1).to(y.dtype), adjacency.sum(-1)
    ends = degrees.sum(-1)
    mean = divide(ends, nodes)
    triangles = ((adjacency @ adjacency) * adjacency).sum(-1)
    # Assortativity is the correlation of the degrees at the two ends of an edge.
    centred = degrees - divide(degrees.square().sum(-1), ends)[..., None]
    alike = (centred * (adjacency @ centred[..., None])[..., 0]).sum(-1)
    position = torch.arange(y.shape[-1], device=y.device)
    return (
        mean,
        divide(((degrees - mean[..., None]) * valid).square().sum(-1), nodes).sqrt(),
        degrees.amax(-1),
        divide(divide(triangles, degrees * (degrees - 1)).sum(-1), nodes),
        divide(alike, (degrees * centred.square()).sum(-1)),
        divide((adjacency * (position - position[:, None]).abs()).sum((-2, -1)), ends),
    )


def waveform_family(x: Tensor, rate: float) -> Named:
    """The mean and the spread of each measure over pieces of 2 s, at about 40 Hz."""
    factor = max(1, round(rate / _PIECE_RATE))
    size = round(_PIECE_SECONDS * rate / factor)
    pieces = x.unfold(-1, factor, factor).mean(-1).unfold(-1, size, size)
    at_a_time = 8 if x.is_cpu else 64  # windows, since torch stores every adjacency
    batches = [pieces] if suits_kernels(x) else pieces.split(at_a_time)
    parts = [graph_measures(part, torch.ones_like(part, dtype=torch.bool)) for part in batches]
    values = {}
    for name in parts[0]:
        series = torch.cat([part[name] for part in parts])
        values[f"visibility {name}"] = series.mean(-1)
        values[f"visibility {name} spread"] = series.std(-1, correction=0)
    return values
