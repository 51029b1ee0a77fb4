"""Augmentation of night chunks, on their device."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from somnotorch.models.night_net.front_ends import RATE

#: Montages that people really have. One of them at a time is all that some examples keep.
_SUBSETS = (
    ("eeg",),
    ("effort", "airflow"),
    ("effort", "airflow", "ecg", "spo2"),
    ("eeg", "eog", "emg"),
)


@dataclass(frozen=True, kw_only=True)
class Augment:
    """Each setting at 0 turns its part off.

    Parameters
    ----------
    gain : float
        The deviation of each channel's log gain, and of its log level.
    flip : float
        The chance that a channel is inverted. Belts turn together; SaO2 never does.
    shift : float
        The most seconds by which the signals move against their labels.
    swap : float
        The chance that the effort belts change places. EEG channels are interchangeable anyway.
    drop : float
        The chance that a channel, or else its level, is left out.
    subset : float
        The chance that only EEG, only breathing or a like montage is kept.
    """

    gain: float
    flip: float
    shift: float
    swap: float
    drop: float
    subset: float

    def __call__(self, rows: Tensor, kinds: Sequence[str], levels: Mapping[int, int]) -> Tensor:
        batch, count, device = len(rows), len(kinds), rows.device

        def chance(probability: float, *shape: int) -> Tensor:
            return torch.rand(batch, *shape, device=device) < probability

        def among(*wanted: str) -> Tensor:
            return torch.tensor([kind in wanted for kind in kinds], device=device)

        flipped = torch.where(among("effort"), chance(self.flip, 1), chance(self.flip, count))
        factor = (self.gain * torch.randn(batch, count, device=device)).exp() * (
            1 - 2 * flipped.float()
        )
        factor = torch.where(among("spo2"), 1.0, factor)
        subsets = torch.stack([among(*subset) for subset in _SUBSETS])
        chosen = subsets[torch.randint(len(subsets), (batch,), device=device)]
        kept = torch.where(chance(self.subset, 1), chosen, ~chance(self.drop, count))
        present = rows[:, :count, RATE // 2 :: RATE].isfinite().any(-1)
        kept |= ~(kept & present).any(1, keepdim=True)  # never leave an example with nothing
        factor = torch.where(kept, factor, torch.nan)
        offset = self.gain * torch.randn(batch, len(levels), device=device)
        offset = torch.where(chance(self.drop, len(levels)), torch.nan, offset)
        factor, offset = pad(factor, (0, len(levels)), value=1.0), pad(offset, (count, 0))
        rows = torch.addcmul(offset[..., None], rows, factor[..., None])
        if len(belts := [i for i, kind in enumerate(kinds) if kind == "effort"]) > 1:
            rows[:, belts] = torch.where(
                chance(self.swap, 1, 1), rows[:, belts[::-1]], rows[:, belts]
            )
        reach = round(self.shift * RATE)
        return rows.roll(int(torch.randint(-reach, reach + 1, ())), -1)
