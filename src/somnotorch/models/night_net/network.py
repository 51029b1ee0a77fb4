"""A network that scores every second of a night from whichever channels it has."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from somnotorch.models.base import Interface
from somnotorch.models.night_net.bands import BandEncoder, count_measures
from somnotorch.models.night_net.context import (
    BLOCK,
    BLOCKS,
    BlockSummary,
    SteadyDropout,
    block_sums,
    each_second,
)
from somnotorch.models.night_net.encoder import Encoder
from somnotorch.models.night_net.front_ends import FRONT_ENDS, RATES
from somnotorch.models.night_net.trend import FASTEST, TRENDS, TrendEncoder


class Signals(NamedTuple):
    """One kind's channels: `samples` ``(B, C, T)`` at its rate, and `levels` ``(B, C, S)``.

    Behind `Bands`, a second's measures stand for its samples.
    """

    samples: Tensor
    levels: Tensor

    @property
    def rate(self) -> int:
        return self.samples.shape[-1] // self.levels.shape[-1]

    @property
    def present(self) -> Tensor:
        """1 for each second ``(B, C, S)`` that is there."""
        return self.samples[..., self.rate // 2 :: self.rate].isfinite().float()


class Measured(NamedTuple):
    """Signals by kind, and the front ends' measures ``(B · C, S, count)`` of the waveforms."""

    signals: dict[str, Signals]
    measures: dict[str, Tensor]


class NightNetwork(nn.Module):
    """Encodes each channel, fuses those that are present, and adds ever wider context.

    Channels of a kind share an encoder and are averaged. Effort belts are fused apart, because it
    tells much when chest and abdomen move against each other.

    Parameters
    ----------
    front_end : str
        ``bands`` is fixed and the fastest, ``learned`` trains its filters, and ``scattering`` is
        kymatio's.
    spans : list of int
        How many frames each block of context looks to each side.
    block : str
        ``means`` takes the mean over that span, and ``dilated`` the frame at its end.
    stride : int
        The seconds of a frame. The scores are interpolated to every second.
    memory : int
        The seconds to each side against which SpO2's and the heart rate's swings are measured.
    coarse_from : int, optional
        Spans of this many frames or more come first, and work on the means of five frames.
    """

    membership: Tensor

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
        coarse_from: int | None = None,
    ) -> None:
        super().__init__()
        names, kinds, _ = interface.layout
        front_ends = ["bands", *FRONT_ENDS]
        if front_end not in front_ends or block not in BLOCKS or min(*spans, stride, memory) < 1:
            raise ValueError(
                f"needs a front_end out of {front_ends}, a block out of {list(BLOCKS)}, "
                "and spans, stride and memory above 0"
            )
        self.kinds = [kind for kind in kinds if kind != "level"]
        self.names, self.stride, self.front_end = names[: len(self.kinds)], stride, front_end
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
        encoders: dict[str, Encoder | BandEncoder | TrendEncoder] = {}
        for kind, rate in dict(zip(self.kinds, self._rates, strict=False)).items():
            if kind in TRENDS and rate <= FASTEST:
                encoders[kind] = TrendEncoder(kind, rate, channel_width, stride, memory)
            elif front_end == "bands" and rate in (*RATES, *map(count_measures, RATES)):
                encoders[kind] = BandEncoder(channel_width, rate)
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
        wide = [span for span in spans if coarse_from and span >= max(coarse_from, BLOCK)]
        self.coarse = nn.ModuleList(BLOCKS[block](width, span // BLOCK, dropout) for span in wide)
        self.blocks = nn.ModuleList(
            BLOCKS[block](width, s, dropout) for s in spans if s not in wide
        )
        self.norm, self.dropout = nn.LayerNorm(width), SteadyDropout(dropout)
        self.heads = nn.ModuleDict(
            {name: nn.Linear(width, n) for name, n in interface.outputs.items()}
        )
        # The trends' encoder has summaries of its own.
        self._summed = [k for k, g in enumerate(dict.fromkeys(groups)) if g not in self.trends]
        self.summary = None
        if front_end == "bands" and self._summed:
            self.summary = BlockSummary(len(self._summed), channel_width, width, dropout)
        rounding = (BLOCK - 1) * bool(wide or self.summary) - sum(span % BLOCK for span in wide)
        reach = stride * rounding + max(
            e.reach + stride * BlockSummary.reach * isinstance(e, BandEncoder)
            for e in encoders.values()
        )
        #: The seconds on each side that can change an output.
        self.reach = reach + stride * (sum(spans) + (stride > 1))

    @property
    def measured(self) -> list[str]:
        """The kinds that come as measures, and not as samples."""
        return [k for k, e in self.encoders.items() if not getattr(e, "takes_samples", True)]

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
            signals, measures = self.measure(self.unpack(rows))
            for kind, own in measures.items():
                if len(values := own[signals[kind].present.flatten(0, 1) > 0]):
                    found.setdefault(kind, []).append(values[:: 1 + len(values) // 200].clone())
        for kind, tables in found.items():
            self.encoders[kind].scaler.fit(tables)

    def measure(self, signals: dict[str, Signals]) -> Measured:
        """Run the front ends."""
        measures = {
            kind: self.encoders[kind].measures(
                own.samples.flatten(0, 1), own.present.flatten(0, 1)[..., None]
            )
            for kind, own in signals.items()
            if kind not in self.trends
        }
        return Measured(signals, measures)

    def encode(self, measured: Measured) -> tuple[Tensor, Tensor]:
        """Each frame's vectors ``(B, C, F, width)``, and their presence ``(B, C, F)``."""
        vectors: dict[int, Tensor] = {}
        presence: dict[int, Tensor] = {}
        for kind, own in measured.signals.items():
            seconds = own.present.flatten(0, 1)[..., None]
            frames = seconds.unflatten(1, (-1, self.stride)).amax(2)
            if kind in self.trends:
                encoded = self.encoders[kind](own.samples.flatten(0, 1), frames)
            else:
                levels = own.levels.flatten(0, 1)[..., None]
                encoded = self.encoders[kind](measured.measures[kind], seconds, levels)
                if self.stride > 1:
                    encoded = encoded.unflatten(1, (-1, self.stride)).mean(2)
            for found, values in ((vectors, encoded), (presence, frames[..., 0])):
                channels = values.unflatten(0, own.samples.shape[:2]).unbind(1)
                found |= dict(zip(self._members(kind), channels, strict=True))
        order = sorted(vectors)
        return torch.stack([vectors[i] for i in order], 1), torch.stack(
            [presence[i] for i in order], 1
        )

    def decide(self, vectors: Tensor, present: Tensor) -> dict[str, Tensor]:
        """Each output's scores ``(B, S, classes)``."""
        counts = self.membership @ present
        weights = (present / (self.membership.T @ counts).clamp_min(1))[..., None]
        means = vectors * weights
        if counts.shape[1] < present.shape[1]:  # or each channel is a group of its own
            means = (self.membership @ means.flatten(2)).unflatten(2, means.shape[2:])
        there, anything = counts.clamp(max=1).mT[..., None], present.amax(1)[..., None]
        means = means.transpose(1, 2)
        x = self.fuse(torch.cat([self.dropout(means), there], -1).flatten(2))
        if self.summary is not None or self.coarse:
            x = x + each_second(self._slow_change(x, means, there, anything), x.shape[1])
        for block in self.blocks:
            x = block(x, anything)
        x = self.dropout(self.norm(x))
        return {name: self._by_second(head(x)) for name, head in self.heads.items()}

    def _slow_change(self, x: Tensor, means: Tensor, there: Tensor, present: Tensor) -> Tensor:
        """What the summary and the coarse context add to each five frames."""
        count = block_sums(present)
        before = after = block_sums(x * present) / count.clamp_min(1)
        if self.summary is not None:
            sums = (block_sums(values)[:, :, self._summed] for values in (means, there))
            after = after + self.summary(*sums)
        for block in self.coarse:
            after = block(after, count.clamp(max=1))
        return after - before

    def _by_second(self, scores: Tensor) -> Tensor:
        if self.stride == 1:
            return scores
        return interpolate(scores.mT.float(), scale_factor=self.stride, mode="linear").mT
