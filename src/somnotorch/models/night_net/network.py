"""A network that scores every second of a night from whichever channels it has."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from somnotorch.models.base import Interface
from somnotorch.models.night_net.context import BLOCKS, SteadyDropout
from somnotorch.models.night_net.encoder import Encoder
from somnotorch.models.night_net.front_ends import FRONT_ENDS, RATES
from somnotorch.models.night_net.trend import FASTEST, TRENDS, TrendEncoder


class Signals(NamedTuple):
    """One kind's channels: `samples` ``(B, C, T)`` at its rate, and `levels` ``(B, C, S)``."""

    samples: Tensor
    levels: Tensor

    @property
    def rate(self) -> int:
        return self.samples.shape[-1] // self.levels.shape[-1]

    @property
    def present(self) -> Tensor:
        """1 for each second ``(B, C, S)`` that is there."""
        return self.samples[..., self.rate // 2 :: self.rate].isfinite().float()


class NightNetwork(nn.Module):
    """Encodes each channel, fuses those that are present, and adds ever wider context.

    Channels of a kind share an encoder and are averaged. Effort belts are fused apart, because it
    tells much when chest and abdomen move against each other.

    Parameters
    ----------
    spans : list of int
        How many frames each block of context looks to each side.
    block : str
        ``means`` takes the mean over that span, and ``dilated`` the frame at its end.
    stride : int
        The seconds of a frame. The scores are interpolated to every second.
    memory : int
        The seconds to each side against which SpO2's and the heart rate's swings are measured.
    """

    def __init__(
        self,
        interface: Interface,
        *,
        front_end: str,
        channel_width: int,
        width: int,
        spans: Sequence[int],
        dropout: float,
        block: str = "means",
        stride: int = 1,
        memory: int = 45,
    ) -> None:
        super().__init__()
        names, kinds, _ = interface.layout
        if front_end not in FRONT_ENDS or block not in BLOCKS or min(*spans, stride, memory) < 1:
            raise ValueError(
                f"needs a front_end out of {list(FRONT_ENDS)}, a block out of {list(BLOCKS)}, "
                "and spans, stride and memory above 0"
            )
        self.kinds = [kind for kind in kinds if kind != "level"]
        self.names, self.stride = names[: len(self.kinds)], stride
        self._rates, self._is_folded = (
            interface.layout.folds(interface.rates),
            bool(interface.rates),
        )
        #: The row of each channel's level, if it has one.
        self.levels = {
            i: names.index(n)
            for i, name in enumerate(self.names)
            if (n := f"{name} level") in names
        }
        encoders: dict[str, Encoder | TrendEncoder] = {}
        for kind, rate in dict(zip(self.kinds, self._rates, strict=False)).items():
            if kind in TRENDS and rate <= FASTEST:
                encoders[kind] = TrendEncoder(kind, rate, channel_width, stride, memory)
            elif rate in RATES:
                encoders[kind] = Encoder(front_end, channel_width, rate)
            else:
                raise ValueError(f"the rate of {kind} is {rate} Hz, and must be one of {RATES}")
        self.encoders: Any = nn.ModuleDict(encoders)
        #: The kinds that come in their own units, and are not scaled.
        self.trends = [kind for kind, e in encoders.items() if isinstance(e, TrendEncoder)]
        groups = [f"effort {i}" if kind == "effort" else kind for i, kind in enumerate(self.kinds)]
        membership = [[float(g == group) for g in groups] for group in dict.fromkeys(groups)]
        self.register_buffer("membership", torch.tensor(membership))
        self.fuse = nn.Linear(len(membership) * (channel_width + 1), width)
        self.blocks = nn.ModuleList(BLOCKS[block](width, span, dropout) for span in spans)
        self.norm, self.dropout = nn.LayerNorm(width), SteadyDropout(dropout)
        self.heads = nn.ModuleDict(
            {name: nn.Linear(width, n) for name, n in interface.outputs.items()}
        )
        #: The seconds on each side that can change an output.
        self.reach = max(e.reach for e in encoders.values()) + stride * (sum(spans) + (stride > 1))

    def _members(self, kind: str) -> list[int]:
        return [i for i, other in enumerate(self.kinds) if other == kind]

    def unpack(self, rows: Tensor) -> dict[str, Signals]:
        """A batch of windows ``(B, R, T)`` by kind, padded to whole frames."""
        edges = np.cumsum([0, *self._rates]).tolist()
        if lacking := -rows.shape[-1] % (self.stride * (1 if self._is_folded else self._rates[0])):
            rows = pad(rows, (0, lacking), value=torch.nan)

        def row(i: int) -> Tensor:
            """``(B, S, rate)``."""
            if self._is_folded:
                return rows[:, edges[i] : edges[i + 1]].mT
            return rows[:, i].unflatten(-1, (-1, self._rates[i]))

        def level(i: int) -> Tensor:
            if i not in self.levels:
                return torch.full_like(row(i)[..., 0], torch.nan)
            return row(self.levels[i])[..., self._rates[self.levels[i]] // 2]

        return {
            kind: Signals(
                torch.stack([row(i) for i in self._members(kind)], 1).flatten(2),
                torch.stack([level(i) for i in self._members(kind)], 1),
            )
            for kind in self.encoders
        }

    @torch.no_grad()
    def fit_scalers(self, batches: Iterable[Tensor]) -> None:
        """Standardise each encoder's measures over the seconds that are present in `batches`."""
        found: dict[str, list[Tensor]] = {}
        for rows in batches if len(self.trends) < len(self.encoders) else ():
            for kind, signals in self.unpack(rows).items():
                if kind in self.trends:
                    continue
                present = signals.present.flatten(0, 1)
                samples = signals.samples.flatten(0, 1).nan_to_num()
                if len(
                    values := self.encoders[kind].measures(samples, present[..., None])[present > 0]
                ):
                    found.setdefault(kind, []).append(values[:: 1 + len(values) // 200].clone())
        for kind, tables in found.items():
            self.encoders[kind].scaler.fit(tables)

    def encode(self, signals: dict[str, Signals]) -> tuple[Tensor, Tensor]:
        """Each frame's vectors ``(B, F, C, width)``, and their presence ``(B, F, C)``."""
        vectors: dict[int, Tensor] = {}
        presence: dict[int, Tensor] = {}
        for kind, own in signals.items():
            samples, seconds = own.samples.flatten(0, 1), own.present.flatten(0, 1)[..., None]
            frames = seconds.unflatten(1, (-1, self.stride)).amax(2)
            if kind in self.trends:
                encoded = self.encoders[kind](samples, frames)
            else:
                levels = own.levels.flatten(0, 1)[..., None]
                encoded = self.encoders[kind](samples.nan_to_num(), seconds, levels)
                if self.stride > 1:
                    encoded = encoded.unflatten(1, (-1, self.stride)).mean(2)
            for found, values in ((vectors, encoded), (presence, frames[..., 0])):
                channels = values.unflatten(0, own.samples.shape[:2]).unbind(1)
                found |= dict(zip(self._members(kind), channels, strict=True))
        order = sorted(vectors)
        return torch.stack([vectors[i] for i in order], 2), torch.stack(
            [presence[i] for i in order], 2
        )

    def decide(self, vectors: Tensor, present: Tensor) -> dict[str, Tensor]:
        """Each output's scores ``(B, S, classes)``."""
        weights = self.membership * present[:, :, None]  # type: ignore[operator]
        counts, vectors = weights.sum(-1, keepdim=True), self.dropout(vectors)
        if weights.shape[-2] < weights.shape[-1]:
            means = weights / counts.clamp_min(1) @ vectors
        else:  # each channel is a group of its own
            means = vectors * counts
        groups = torch.cat([means, counts.clamp(max=1)], -1)
        x, anything = self.fuse(groups.flatten(2)), present.amax(-1, keepdim=True)
        for block in self.blocks:
            x = block(x, anything)
        x = self.dropout(self.norm(x))
        return {name: self._by_second(head(x)) for name, head in self.heads.items()}

    def _by_second(self, scores: Tensor) -> Tensor:
        if self.stride == 1:
            return scores
        return interpolate(scores.mT.float(), scale_factor=self.stride, mode="linear").mT
