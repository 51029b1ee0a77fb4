"""SleepTight's features for any channel: statistics, entropies and visibility graphs."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.features.base import by_rows, suits_kernels
from somnotorch.features.dwt import wavedec

Named = dict[str, Tensor]

EEG_BANDS = {
    "delta": (0.5, 4),
    "theta": (4, 8),
    "alpha": (8, 13),
    "beta": (13, 30),
    "gamma": (30, 45),
}
_BANDS = {
    "0-0.15 Hz": (0.01, 0.15),
    "0.15-0.5 Hz": (0.15, 0.5),
    "0.5-1 Hz": (0.5, 1),
    "1-2 Hz": (1, 2),
}
_BANDS |= EEG_BANDS | {"sigma": (11.5, 15.5), "45-100 Hz": (45, 100)}
_LEVELS = 8
_DESCRIBED = ("mean", "variance", "skewness", "kurtosis", "mean deviation", "Box-Pierce", "Hurst")

_PIECE_RATE, _PIECE_SECONDS = 40, 2
_MEASURES = (
    *("mean degree", "degree deviation", "highest degree"),
    *("clustering", "assortativity", "edge length"),
)


def divide(a: Tensor, b: Tensor) -> Tensor:
    """0 where the divisor is."""
    if b.numel() < a.numel() and not b.requires_grad:  # a pass less over the larger
        return a / torch.where(b == 0, torch.inf, b)
    return torch.where(b == 0, 0.0, a / b)


def prefixed(prefix: str, values: Named) -> Named:
    return {f"{prefix} {name}": value for name, value in values.items()}


def describe(x: Tensor) -> Named:
    """Moments, the Box-Pierce statistic over ten lags, and the Hurst exponent by rescaled range."""
    if not suits_kernels(x):
        return dict(zip(_DESCRIBED, _torch_describe(x), strict=True))
    from somnotorch.features._kernels import statistics_cpu

    values = by_rows(statistics_cpu.describe, x, len(_DESCRIBED) + 1, *_hurst_line(x.shape[-1]))
    values[..., 0] = x.mean(-1)
    # The R/S of a flat piece is a matter of rounding, and trained models know torch's.
    if (partly_flat := values[..., -1] > 0).any():
        values[..., -2][partly_flat] = hurst(_standardised(x[partly_flat])[0])
    return dict(zip(_DESCRIBED, values.unbind(-1), strict=False))


def _standardised(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The standardised and the centred values, and the variance."""
    shifted = x - x[..., :1]  # so that a constant has no variance, whatever rounding does
    centred = shifted - shifted.mean(-1, keepdim=True)
    variance = centred.square().mean(-1)
    return divide(centred, variance.sqrt()[..., None]), centred, variance


def _torch_describe(x: Tensor) -> tuple[Tensor, ...]:
    z, centred, variance = _standardised(x)
    squares, length = z.square(), x.shape[-1]
    kurtosis = squares.square().mean(-1)
    lags = [(z[..., lag:] * z[..., :-lag]).sum(-1) for lag in range(1, min(11, length))]
    return (
        x.mean(-1),
        variance,
        (squares * z).mean(-1),
        torch.where(variance > 0, kurtosis - 3, kurtosis),
        centred.abs().mean(-1),
        torch.stack(lags).square().sum(0) / length,
        hurst(z),
    )


def _hurst_line(length: int) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of the pieces, and the weights that give the slope over their logs."""
    sizes = np.unique([max(length // parts, min(4, length)) for parts in (1, 2, 4, 16)])
    steps = np.log(sizes) - np.log(sizes).mean()
    return sizes, steps / (np.square(steps).sum() or 1)


def hurst(x: Tensor) -> Tensor:
    """The slope of log R/S over log length, for the whole, halves, quarters and sixteenths."""
    (sizes, weights), logs = _hurst_line(x.shape[-1]), []
    for size in sizes.tolist():
        pieces = x.unfold(-1, size, size)
        pieces = pieces - pieces.mean(-1, keepdim=True)
        walk = pieces.cumsum(-1)
        rescaled = divide(walk.amax(-1) - walk.amin(-1), pieces.square().mean(-1).sqrt())
        logs.append(rescaled.mean(-1).clamp_min(1e-6).log())
    logged = torch.stack(logs, dim=-1)
    return (logged - logged[..., :1]) @ x.new_tensor(weights)


def entropies(weights: Tensor) -> Named:
    """Shannon's, and Rényi's and Tsallis's of order 2, of non-negative weights, in nats."""
    p = divide(weights, weights.sum(-1, keepdim=True))
    collision = torch.where(p.sum(-1) > 0, p.square().sum(-1), 1.0)
    return {
        "Shannon entropy": -p.clamp_min(1e-37).log().mul(p).sum(-1),
        "Renyi entropy": -collision.log(),
        "Tsallis entropy": 1 - collision,
    }


def periodogram(x: Tensor, rate: float) -> tuple[Tensor, Tensor]:
    """The frequencies, and the power in each under a Hann window."""
    window = torch.hann_window(x.shape[-1], device=x.device, dtype=x.dtype)
    shifted = x - x[..., :1]
    spectrum = torch.fft.rfft(shifted.sub_(shifted.mean(-1, keepdim=True)).mul_(window))
    power = torch.add(*torch.view_as_real(spectrum).square().unbind(-1))
    power /= window.square().sum() * len(window) / 2
    return torch.fft.rfftfreq(len(window), 1 / rate, device=x.device, dtype=x.dtype), power


def band_powers(frequencies: Tensor, power: Tensor, bands: dict) -> Tensor:
    masks = [(frequencies >= low) & (frequencies < high) for low, high in bands.values()]
    return power @ torch.stack(masks, dim=1).to(power.dtype)


def _amplitudes(x: Tensor) -> tuple[Tensor, ...]:
    """The counts in 16 bins of the range, the range, and the variances of two differences."""
    if suits_kernels(x):
        from somnotorch.features._kernels.statistics_cpu import amplitudes

        values = by_rows(amplitudes, x, 19)
        return values[..., :16], *values[..., 16:].unbind(-1)
    low, high = x.amin(-1, keepdim=True), x.amax(-1, keepdim=True)
    bins = (divide(x - low, high - low) * 16).long().clamp(0, 15)
    counts = x.new_zeros(*x.shape[:-1], 16).scatter_add_(-1, bins, torch.ones_like(x))
    return counts, (high - low)[..., 0], *(x.diff(n=n).var(-1, correction=0) for n in (1, 2))


def time_family(x: Tensor, rate: float) -> Named:
    values, (counts, span, slope, bend) = describe(x), _amplitudes(x)
    mobility = divide(slope, values["variance"]).sqrt()
    above = x > values["mean"][..., None]
    crossings = (above[..., 1:] ^ above[..., :-1]).to(x.dtype).mean(-1)
    return (
        values
        | prefixed("amplitude", entropies(counts))
        | {
            "range": span,
            "crest factor": divide(span, values["variance"].sqrt()),
            "mean crossings a second": crossings * rate,
            "Hjorth mobility": mobility,
            "Hjorth complexity": divide(divide(bend, slope).sqrt(), mobility),
        }
    )


def fourier_family(x: Tensor, rate: float) -> Named:
    frequencies, power = periodogram(x, rate)
    total = power.sum(-1, keepdim=True)
    shares = divide(power, total)
    centroid, cumulative = shares @ frequencies, shares.cumsum(-1)
    values = prefixed("FFT", describe(power.sqrt())) | prefixed("spectral", entropies(power))
    values["spectral centroid"] = centroid
    values["spectral spread"] = (
        (shares * (frequencies - centroid[..., None]).square()).sum(-1).sqrt()
    )
    values["spectral flatness"] = (shares + 1e-20).log().mean(-1).exp() * shares.shape[-1]
    values["peak frequency"] = frequencies[power.argmax(-1)]
    for share in (50, 85, 95):
        reached = torch.searchsorted(cumulative, torch.full_like(total, share / 100))[..., 0]
        values[f"spectral roll-off {share}%"] = frequencies[reached % len(frequencies)]
    for name, band in zip(_BANDS, band_powers(frequencies, power, _BANDS).unbind(-1), strict=True):
        values |= {f"{name} power": band, f"{name} share": divide(band, total[..., 0])}
    return values


def change_family(x: Tensor, rate: float) -> Named:
    """How the spectrum moves between frames of 2 s, a second apart."""
    frequencies, power = periodogram(x.unfold(-1, round(2 * rate), round(rate)), rate)
    shapes = divide(power, power.sum(-1, keepdim=True)).sqrt()
    flux = shapes.diff(dim=-2).norm(dim=-1)
    values = {"spectral flux mean": flux.mean(-1), "spectral flux max": flux.amax(-1)}
    logs = (band_powers(frequencies, power, EEG_BANDS) + 1e-6).log()
    for name, series in zip(EEG_BANDS, logs.unbind(-1), strict=True):
        values[f"{name} variability"] = series.std(-1)
        values[f"{name} burst"] = series.amax(-1) - series.mean(-1)
    return values


def wavelet_family(x: Tensor, rate: float) -> Named:
    bands = wavedec(x - x[..., :1], "db4", _LEVELS)
    bands[-1] = bands[-1] - bands[-1].mean(-1, keepdim=True)
    values = prefixed(
        "wavelet", entropies(torch.stack([band.square().sum(-1) for band in bands], -1))
    )
    for name, band in zip(
        [*(f"D{k + 1}" for k in range(_LEVELS)), f"A{_LEVELS}"], bands, strict=True
    ):
        values |= prefixed(name, describe(band))
    del values[f"A{_LEVELS} mean"]
    return values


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
