"""The night network's own augmentation, which also works on the measures that are cached.

It draws as the modules of ``augment=`` do. Those need the samples, and know nothing of the kinds.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.data.augment import chance, normal, random_gain, random_sign
from somnotorch.models.night_net.bands import amplified
from somnotorch.models.night_net.encoders import Signals

#: Montages that people really have. One of them at a time is all that some examples keep.
_SUBSETS = (
    ("eeg",),
    ("effort", "airflow"),
    ("effort", "airflow", "ecg", "spo2"),
    ("eeg", "eog", "emg"),
)


@dataclass(frozen=True, kw_only=True)
class Augment:
    """Random changes to a training batch's channels.

    Each setting at 0 turns its part off.

    Parameters
    ----------
    gain : float
        The deviation of each channel's log gain, and of its log level. Of SpO2 and the heart rate,
        the swings are scaled by it, and the level moves too.
    flip : float
        The chance that a channel is inverted. Belts turn together; SaO2 never does.
    shift : float
        The most seconds by which the signals move against their labels. The fixed front end's
        measures move by whole seconds, and so by that much on average.
    swap : float
        The chance that the effort belts change places. EEG channels are interchangeable anyway.
    drop : float
        The chance that a channel, or else its level, is left out.
    subset : float
        The chance that only EEG, only breathing or a like montage is kept.
    oximeter : float
        The chance that SpO2 or the heart rate is read as by another oximeter: averaged over up to
        9 s, rounded, and held for 1, 2 or 4 s. Such a pulse is also up to 4 s late.
    lag : int
        The most seconds by which SpO2 is early or late.
    """

    gain: float
    flip: float
    shift: float
    swap: float
    drop: float
    subset: float
    oximeter: float = 0.0
    lag: int = 0

    def __call__(self, signals: dict[str, Signals], forms: Mapping[str, str]) -> dict[str, Signals]:
        """`forms` says what each kind's signals hold, as `Encoder.takes` does."""
        shift = (2 * float(torch.rand(())) - 1) * self.shift
        if "measures" in forms.values():  # rounded at random, so that the mean stays
            shift = (shift + float(torch.rand(()))) // 1
        kept = self._kept(signals)
        augmented = {}
        for kind, of_kind in signals.items():
            mask = torch.where(kept[kind], 1.0, torch.nan)[..., None]
            samples = self._samples(kind, forms[kind], of_kind, mask)
            levels = of_kind.levels + self.gain * normal(samples)
            levels = levels.masked_fill(chance(self.drop, samples), torch.nan)
            if columns := round(shift * of_kind.rate):
                samples = samples.roll(columns, -1)
            augmented[kind] = Signals(samples, levels)
        return augmented

    def _samples(self, kind: str, form: str, signals: Signals, mask: Tensor) -> Tensor:
        """`mask` is NaN for the channels that are left out, and else 1."""
        if form == "trend":
            return self._trend(kind, signals.samples, signals.rate) * mask
        x, gain = self._varied(kind, signals.samples)
        if form == "measures":
            return amplified(x.unflatten(-1, (-1, signals.rate)), gain * mask).flatten(2)
        return x * (gain * mask)

    def _kept(self, signals: dict[str, Signals]) -> dict[str, Tensor]:
        """Which channels ``(B, C)`` of each kind stay."""
        present = torch.cat([of_kind.present.amax(-1) > 0 for of_kind in signals.values()], 1)
        counts = [of_kind.samples.shape[1] for of_kind in signals.values()]
        kinds = [kind for kind, count in zip(signals, counts, strict=True) for _ in range(count)]
        subsets = _subset_masks(tuple(kinds), present.device)
        chosen = subsets[torch.randint(len(subsets), (len(present),), device=present.device)]
        drawn = ~chance(self.drop, present)[..., 0]
        kept = torch.where(chance(self.subset, present[:, :1])[..., 0], chosen, drawn)
        kept |= ~(kept & present).any(1, keepdim=True)  # never leave an example with nothing
        return dict(zip(signals, kept.split(counts, 1), strict=True))

    def _varied(self, kind: str, x: Tensor) -> tuple[Tensor, Tensor | float]:
        """The channels in their new order, and a gain ``(B, C, 1)`` for each."""
        if kind == "spo2":
            return x, 1.0
        if kind == "effort":
            x = torch.where(chance(self.swap, x[:, :1]), x.flip(1), x)
        sign = random_sign(self.flip, x[:, :1] if kind == "effort" else x)
        return x, sign * random_gain(self.gain, x)

    def _trend(self, kind: str, x: Tensor, rate: int) -> Tensor:
        def upto(count: int) -> Tensor:
            return torch.randint(count, (*x.shape[:2], 1), device=x.device)

        is_spo2 = kind == "spo2"
        other_oximeter = chance(self.oximeter, x)
        centre = 97.0 if is_spo2 else x.nanmean(-1, keepdim=True)
        swings = (x - centre) * random_gain(self.gain, x)
        if is_spo2:
            late = (upto(2 * self.lag + 1) - self.lag) * rate
        else:
            late = other_oximeter * upto(4 * rate + 1)
        held = torch.where(other_oximeter, rate * 2 ** (upto(4) - 1).clamp_min(0), 1)
        span = other_oximeter * (1 + upto(4 * rate))
        swings = read_slowly(swings, span=span, held=held, late=late)
        if is_spo2:
            x = (centre + swings + 5 * self.gain * normal(x)).clamp(max=100)
        else:
            x = (centre + swings) * random_gain(self.gain / 2, x)
        is_rounded = other_oximeter | (chance(self.oximeter, x) & is_spo2)
        return torch.where(is_rounded, x.round(), x)


@functools.cache  # or each step would wait for a copy to the GPU
def _subset_masks(kinds: tuple[str, ...], device: torch.device) -> Tensor:
    """Which channels ``(subsets, C)`` each of the subsets keeps."""
    with torch.inference_mode(False):
        masks = [[kind in subset for kind in kinds] for subset in _SUBSETS]
        return torch.tensor(masks, device=device)


def read_slowly(x: Tensor, *, span: Tensor, held: Tensor, late: Tensor) -> Tensor:
    """Averaged over `span` samples to each side, `held` for so many, and that many `late`."""
    length = x.shape[-1]
    centres = ((torch.arange(length, device=x.device) - late) // held * held).clamp(0, length - 1)
    first = (centres - span).clamp_min(0)
    last = (centres + span + 1).clamp_max(length)

    def window_sums(values: Tensor) -> Tensor:
        running = pad(values, (1, 0)).cumsum(-1)
        return running.gather(-1, last) - running.gather(-1, first)

    means = window_sums(x.nan_to_num()) / window_sums(x.isfinite().float())
    return means + 0 * x.gather(-1, centres)  # what was missing stays so
