"""Random changes to the signals of a training batch, on the batch's device, for any network."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from somnotorch.data.pipeline import Pipeline
from somnotorch.data.window_reader import fill_missing
from somnotorch.errors import ConfigError, require, suggest

#: Kinds of channel whose value is a reading, such as 97%, which a gain or a sign would falsify.
_READINGS = ("spo2", "pulse")


def chance(probability: float, like: Tensor) -> Tensor:
    """A draw ``(B, C, 1)`` for each channel."""
    return torch.rand(*like.shape[:2], 1, device=like.device) < probability


def normal(like: Tensor) -> Tensor:
    """A standard normal number ``(B, C, 1)`` for each channel."""
    return torch.randn(*like.shape[:2], 1, device=like.device)


def random_gain(deviation: float, like: Tensor) -> Tensor:
    """A factor ``(B, C, 1)`` for each channel, whose logarithm has this `deviation`."""
    return (deviation * normal(like)).exp()


def random_sign(probability: float, like: Tensor) -> Tensor:
    """For each channel ``(B, C, 1)``, -1 with this `probability`, and else 1."""
    return 1 - 2 * chance(probability, like).float()


def _checked(name: str, value: float, highest: float = float("inf")) -> float:
    if not 0 <= value <= highest:
        raise ValueError(f"{name} must be from 0 to {highest:g}, not {value}")
    return value


class Gain(nn.Module):
    """Scales each waveform by a factor whose logarithm has the standard deviation `deviation`."""

    only_waveforms = True

    def __init__(self, deviation: float = 0.2) -> None:
        super().__init__()
        self.deviation = _checked("deviation", deviation)

    def forward(self, signals: Tensor) -> Tensor:
        return signals * random_gain(self.deviation, signals)


class Noise(nn.Module):
    """Adds white noise to each waveform, of up to `level` times its own standard deviation."""

    only_waveforms = True

    def __init__(self, level: float = 0.2) -> None:
        super().__init__()
        self.level = _checked("level", level)

    def forward(self, signals: Tensor) -> Tensor:
        spread = signals.std(-1, keepdim=True)
        return signals + self.level * torch.rand_like(spread) * spread * torch.randn_like(signals)


class Sign(nn.Module):
    """Inverts each waveform with this `probability`."""

    only_waveforms = True

    def __init__(self, probability: float = 0.5) -> None:
        super().__init__()
        self.probability = _checked("probability", probability, 1)

    def forward(self, signals: Tensor) -> Tensor:
        return signals * random_sign(self.probability, signals)


class DropChannels(nn.Module):
    """Makes each channel missing with this `probability`, but never all that have a signal."""

    def __init__(self, probability: float = 0.15) -> None:
        super().__init__()
        self.probability = _checked("probability", probability, 1)

    def forward(self, signals: Tensor) -> Tensor:
        dropped = chance(self.probability, signals)
        has_signal = (signals != 0).any(-1, keepdim=True)
        leaves_some = (has_signal & ~dropped).any(1, keepdim=True)
        return signals.masked_fill(dropped & leaves_some, torch.nan)


class MaskTime(nn.Module):
    """Makes all channels missing for one stretch of each window, of up to this `share` of it."""

    def __init__(self, share: float = 0.1) -> None:
        super().__init__()
        self.share = _checked("share", share, 1)

    def forward(self, signals: Tensor) -> Tensor:
        samples = signals.shape[-1]
        size, place = torch.rand(2, len(signals), 1, 1, device=signals.device)
        length = size * self.share * samples
        start = place * (samples - length)
        times = torch.arange(samples, device=signals.device)
        return signals.masked_fill((times >= start) & (times < start + length), torch.nan)


#: The augmentations that a config can name, with their default settings.
NAMED = {
    "gain": Gain,
    "noise": Noise,
    "sign": Sign,
    "drop_channels": DropChannels,
    "mask_time": MaskTime,
}


def as_modules(augmentations: Sequence[str | nn.Module]) -> list[nn.Module]:
    """Each is one of `NAMED`, or a module already."""
    is_list = isinstance(augmentations, list | tuple)
    require(is_list, "augment", "must be a list, such as augment=[gain,noise].")
    modules = []
    for one in augmentations:
        if isinstance(one, str):
            require(one in NAMED, "augment", f"{one!r} is unknown. {suggest(one, NAMED)}")
            one = NAMED[one]()
        cause = "takes names, and modules that map signals (B, C, T) to others of that shape."
        require(isinstance(one, nn.Module), "augment", cause)
        modules.append(one)
    return modules


class Augmentation:
    """Runs `modules` over a pipeline's windows, after the night steps and before the features.

    Each module gets finite signals ``(B, C, T)`` at one rate, and may make some NaN, which is
    missing. One whose ``only_waveforms`` is true is not shown SpO2 or the heart rate. None is shown
    the rows that tell a channel's level.
    """

    def __init__(self, modules: Sequence[nn.Module], pipeline: Pipeline) -> None:
        kinds = pipeline.layout.kinds
        signals = [number for number, kind in enumerate(kinds) if kind != "level"]
        waveforms = [number for number in signals if kinds[number] not in _READINGS]
        self._rows_per_channel = pipeline.rows_per_channel
        self._modules = []
        for module in modules:
            channels = waveforms if getattr(module, "only_waveforms", False) else signals
            if len(channels) < (2 if isinstance(module, DropChannels) else 1):
                names = ", ".join(pipeline.montage.used)
                cause = f"{type(module).__name__} can have no effect on {names}. Leave it out."
                raise ConfigError("augment", cause)
            self._modules.append((module, channels))

    @torch.no_grad()
    def __call__(self, windows: Tensor) -> Tensor:
        """Missing samples are NaN, and stay so."""
        channels = self._unpacked(windows.float())
        for module, numbers in self._modules:
            before = torch.stack([channels[number] for number in numbers], dim=1)
            after = module.to(before.device)(fill_missing(before))
            if not isinstance(after, Tensor) or after.shape != before.shape:
                cause = f"must give signals of the shape that it gets, {tuple(before.shape)}."
                raise ConfigError("augment", f"{type(module).__name__} {cause}")
            after = after.float().masked_fill(before.isnan(), torch.nan)
            for number, channel in zip(numbers, after.unbind(1), strict=True):
                channels[number] = channel
        return self._packed(channels)

    def _unpacked(self, windows: Tensor) -> list[Tensor]:
        """Each channel ``(B, T)``. In packed windows, slower ones are held at the highest rate."""
        if not self._rows_per_channel:
            return list(windows.unbind(1))
        highest, channels = max(self._rows_per_channel), []
        for rows in windows.split(self._rows_per_channel, dim=1):
            held = torch.arange(highest, device=rows.device) * rows.shape[1] // highest
            channels.append(rows[:, held].mT.flatten(1))
        return channels

    def _packed(self, channels: list[Tensor]) -> Tensor:
        """Undo `_unpacked`."""
        if not self._rows_per_channel:
            return torch.stack(channels, dim=1)
        highest, seconds = max(self._rows_per_channel), []
        for channel, rate in zip(channels, self._rows_per_channel, strict=True):
            firsts = (torch.arange(rate, device=channel.device) * highest + rate - 1) // rate
            seconds.append(channel.unflatten(1, (-1, highest))[..., firsts])
        return torch.cat(seconds, dim=-1).mT
