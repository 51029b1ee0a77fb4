"""SleepTight's features of pairs of channels, of the oximeter, and of a segment's surroundings."""

import torch
from torch import Tensor

from somnotorch.features.statistics import EEG_BANDS, Named, band_powers, divide, periodogram

#: What parts a channel's name from a measure's in the name of a row of its surroundings.
AROUND = " around: "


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
