"""SleepTight's features of heartbeats, breaths, SpO2 and pairs of channels.

A window holds a varying number of cycles, so series are padded and carry a mask. What a window has
too few cycles for is 0.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from somnotorch.features.sleeptight.generic import (
    EEG_BANDS,
    Named,
    band_powers,
    divide,
    graph_measures,
    periodogram,
    prefixed,
)

#: What follows a channel's name in the name of its row of marks.
MARKS = " marks"

#: What parts a channel's name from a measure's in the name of a row of its surroundings.
AROUND = " around: "


class Series(NamedTuple):
    """Rows of `values` of unequal length, padded. `valid` is False in the padding."""

    values: Tensor
    valid: Tensor

    def mean(self) -> Tensor:
        return divide((self.values * self.valid).sum(-1), self.valid.sum(-1))

    def deviation(self) -> Tensor:
        return Series((self.values - self.mean()[..., None]).square(), self.valid).mean().sqrt()

    def steps(self) -> "Series":
        return Series(self.values.diff(), self.valid[..., 1:] & self.valid[..., :-1])

    def summary(self, name: str) -> Named:
        some = self.valid.any(-1)
        low = torch.where(some, self.values.masked_fill(~self.valid, torch.inf).amin(-1), 0)
        high = torch.where(some, self.values.masked_fill(~self.valid, -torch.inf).amax(-1), 0)
        mean, deviation, steps = self.mean(), self.deviation(), self.steps()
        return prefixed(
            name,
            {
                "mean": mean,
                "deviation": deviation,
                "variation": divide(deviation, mean.abs()),
                "min": low,
                "max": high,
                "RMSSD": Series(steps.values.square(), steps.valid).mean().sqrt(),
                "trend": steps.mean(),
            },
        )


def _positions(marked: Tensor, limit: int) -> Series:
    """The first `limit` marked samples."""
    length = marked.shape[-1]
    positions = (
        torch.where(marked, torch.arange(length, device=marked.device), length)
        .topk(limit, largest=False)
        .values
    )
    return Series(positions.clamp_max(length - 1), positions < length)


def _at(x: Tensor, index: Tensor) -> Tensor:
    return x.gather(-1, index.clamp(0, x.shape[-1] - 1).flatten(x.ndim - 1)).view(index.shape)


def _correlation(a: Tensor, b: Tensor) -> Tensor:
    a, b = a - a.mean(-1, keepdim=True), b - b.mean(-1, keepdim=True)
    return divide((a * b).sum(-1), a.norm(dim=-1) * b.norm(dim=-1))


def _beats(marks: Tensor, rate: float) -> Series:
    return _positions(marks > 0, math.ceil(3 * marks.shape[-1] / rate))


def heart_rhythm_family(marks: Tensor, rate: float) -> Named:
    """Heart-rate variability, and the visibility graph of the RR intervals."""
    beats = _beats(marks, rate)
    intervals = Series(beats.steps().values.to(marks.dtype) / rate, beats.steps().valid)
    usable = intervals._replace(
        valid=intervals.valid & (intervals.values >= 0.3) & (intervals.values <= 2)
    )
    steps = usable.steps()
    sums = Series(usable.values[..., 1:] + usable.values[..., :-1], steps.valid)
    values = usable.summary("RR") | {
        "beats": beats.valid.sum(-1).to(marks.dtype),
        "pNN50": Series((steps.values.abs() > 0.0501).to(marks.dtype), steps.valid).mean(),
        "pNN20": Series((steps.values.abs() > 0.0201).to(marks.dtype), steps.valid).mean(),
        "Poincare SD1": steps.deviation() / math.sqrt(2),
        "Poincare SD2": sums.deviation() / math.sqrt(2),
        "Poincare ratio": divide(steps.deviation(), sums.deviation()),
    }
    centred = (usable.values - usable.mean()[..., None]) * usable.valid
    for name, band in {"LF": (0.05, 0.15), "HF": (0.2, 0.4)}.items():
        frequencies = torch.arange(band[0], band[1] + 0.01, 0.05, device=marks.device)
        phase = 2 * math.pi * frequencies[:, None] * beats.values[..., None, 1:] / rate
        power = (centred[..., None, :] * torch.exp(1j * phase)).sum(-1).abs().square()
        values[f"RR {name} power"] = divide(2 * power.sum(-1), usable.valid.sum(-1).square())
    values["RR LF/HF"] = divide(values["RR LF power"], values["RR HF power"])
    return values | prefixed("RR visibility", graph_measures(*intervals))


def heart_shape_family(x: Tensor, marks: Tensor, rate: float) -> Named:
    """The waves of each beat, and its likeness to the window's mean beat."""
    beats = _beats(marks, rate)
    before, after = round(0.25 * rate), round(0.45 * rate)
    whole = beats.valid & (beats.values >= before) & (beats.values < x.shape[-1] - after)
    shapes = _at(x, beats.values[..., None] + torch.arange(-before, after, device=x.device))

    def stretch(first: float, last: float) -> Tensor:
        return shapes[..., before + round(first * rate) : before + round(last * rate)]

    shapes = shapes - stretch(-0.1, -0.06).mean(-1, keepdim=True)
    complex_, repolarisation = stretch(-0.06, 0.06), stretch(0.12, 0.45).abs()
    height = complex_.amax(-1) - complex_.amin(-1)
    template = (shapes * whole[..., None]).sum(-2, keepdim=True)
    series = {
        "QRS height": height,
        "QRS width": divide(complex_.abs().sum(-1), complex_.abs().amax(-1)) / rate,
        "QRS area": complex_.sum(-1) / rate,
        "P height": stretch(-0.25, -0.1).abs().amax(-1),
        "ST level": stretch(0.08, 0.12).mean(-1),
        "T height": repolarisation.amax(-1),
        "RT interval": 0.12 + repolarisation.argmax(-1).to(x.dtype) / rate,
        "beat likeness": _correlation(shapes, template),
    }
    values: Named = {}
    for name, each in series.items():
        values |= {
            f"{name} mean": Series(each, whole).mean(),
            f"{name} deviation": Series(each, whole).deviation(),
        }
    return values


def breath_family(x: Tensor, marks: Tensor, rate: float) -> Named:
    """The timing, depth and shape of each breath from top to top, and its likeness to the next."""
    tops = _positions(marks > 0, math.ceil(x.shape[-1] / rate) + 3)
    first, last, valid = tops.values[..., :-1], tops.values[..., 1:], tops.steps().valid
    position = torch.arange(x.shape[-1], device=x.device)
    trough = torch.where(marks < 0, position, 0).cummax(-1).values.gather(-1, last)
    length = (last - first).to(x.dtype)
    ramp = torch.linspace(0, 1, 32, device=x.device)
    shapes = _at(x, first[..., None] + (length[..., None] * ramp).round().long())
    depth = _at(x, last) - _at(x, trough)
    unit = divide(
        shapes - shapes.amin(-1, keepdim=True), (shapes.amax(-1) - shapes.amin(-1))[..., None]
    )
    series = {
        "breath length": length / rate,
        "breath depth": depth,
        "rise share": divide((last - trough).to(x.dtype), length),
        "rise speed": divide(depth, (last - trough) / rate),
        "breath fullness": unit.mean(-1),
        "breath flatness": (unit > 0.8).to(x.dtype).mean(-1),
        "breath roughness": unit.diff().abs().sum(-1),
    }
    values = {"breaths": tops.valid.sum(-1).to(x.dtype)}
    for name, each in series.items():
        values |= Series(each, valid).summary(name)
    likeness = _correlation(shapes[..., 1:, :], shapes[..., :-1, :])
    return values | Series(likeness, valid[..., 1:] & valid[..., :-1]).summary(
        "breath-by-breath correlation"
    )


def interaction_family(breathing: Tensor, marks: Tensor, rate: float) -> Named:
    """The cardio-respiratory interaction series is breathing, sampled at the heartbeats."""
    beats = _beats(marks, rate)
    series, steps = Series(_at(breathing, beats.values), beats.valid), beats.steps()
    pair = [
        Series(v, steps.valid) for v in (series.values[..., 1:], steps.values.to(breathing.dtype))
    ]
    centred = [(one.values - one.mean()[..., None]) * one.valid for one in pair]
    coupling = {"CRI correlation with RR": _correlation(*centred).abs()}
    return prefixed("CRI visibility", graph_measures(*series)) | coupling


def surroundings_family(variability: Tensor, burst: Tensor, dip: Tensor, rate: float) -> Named:
    """How steady the amplitude is around the middle of the window."""
    rows = {"variability": variability, "burst": burst, "dip": dip}
    return {f"surrounding {name}": row[..., row.shape[-1] // 2] for name, row in rows.items()}


def asymmetry_family(left: Tensor, right: Tensor, rate: float) -> Named:
    """``(L - R) / (L + R)`` of the power in each band."""
    a, b = (band_powers(*periodogram(x, rate), EEG_BANDS) for x in (left, right))
    indices = divide(a - b, a + b).unbind(-1)
    return {f"{name} asymmetry": index for name, index in zip(EEG_BANDS, indices, strict=True)}


def phase_family(first: Tensor, second: Tensor, rate: float) -> Named:
    """How two breathing signals move together between 0.1 and 0.8 Hz. Angles are in radians."""
    frequencies = torch.fft.rfftfreq(first.shape[-1], 1 / rate, device=first.device)
    bins = min(len(frequencies), int(0.8 * first.shape[-1] / rate) + 1)
    a, b = (
        torch.fft.ifft(
            torch.fft.rfft(x - x[..., :1])[..., :bins] * (frequencies[:bins] >= 0.1), 8 * bins
        )
        for x in (first, second)
    )
    product = a * b.conj()
    mean, scale = product.mean(-1), (a.abs().square().mean(-1) * b.abs().square().mean(-1)).sqrt()
    return {
        "phase": mean.angle(),
        "phase size": mean.angle().abs(),
        "phase locking": product.sgn().mean(-1).abs(),
        "correlation": divide(mean.real, scale),
        "coherence": divide(mean.abs(), scale),
        "paradoxical share": (product.real < 0).to(first.dtype).mean(-1),
        "amplitude share": divide(a.abs().mean(-1), a.abs().mean(-1) + b.abs().mean(-1)),
    }


def desaturation_family(x: Tensor, rate: float) -> Named:
    """Falls below the highest value so far, and recoveries from the lowest, in percent."""
    fall, rise = x.cummax(-1).values - x, x - x.cummin(-1).values
    deep = fall >= 2.95
    return {
        "lowest": x.amin(-1),
        "deepest fall": fall.amax(-1),
        "largest recovery": rise.amax(-1),
        "fall area": fall.sum(-1) / rate,
        "net change": x[..., -1] - x[..., 0],
        "desaturations": (deep[..., 1:] & ~deep[..., :-1]).sum(-1).to(x.dtype),
        "desaturated share": deep.to(x.dtype).mean(-1),
        "share under 90%": ((x < 89.95) & (x > 0)).to(x.dtype).mean(-1),
    }
