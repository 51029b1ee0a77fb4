"""A network that scores every second of a night from whichever channels it has."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, max_pool1d, pad

from somnotorch.models.base import Interface
from somnotorch.models.front_ends import FRONT_ENDS, RATE

_STEADINESS_REACHES = (20, 60)  # seconds on each side
_LONGEST_PRODUCT = 128  # seconds up to which a matrix product sums faster than cumsum


class SteadyDropout(nn.Dropout):
    """Drops a feature for a whole example; second by second, its neighbours would restore it."""

    def forward(self, input: Tensor) -> Tensor:
        if not self.training:
            return input
        return input * super().forward(torch.ones_like(input[:, :1]))


class Context(nn.Module):
    """A residual convolution with three taps: this second, and the means of the `span` seconds
    before and after it.

    Missing seconds do not count, so a night's edges, its gaps and a batch's padding are all alike.
    """

    def __init__(self, width: int, span: int, dropout: float) -> None:
        super().__init__()
        self.span = span
        self.norm, self.dropout = nn.LayerNorm(width), SteadyDropout(dropout)
        self.mix, self.out = nn.Linear(3 * width, width), nn.Linear(width, width)

    def forward(self, x: Tensor, present: Tensor) -> Tensor:
        """`x` is ``(B, S, width)``, and `present` ``(B, S, 1)``."""
        now, seconds = self.norm(x).float() * present, x.shape[1]
        span = min(self.span, seconds)
        means = _sums(now, span) * _sums(present, span).clamp_min(1).reciprocal()
        taps = torch.cat([means[:, :seconds], now, means[:, span + 1 :]], dim=-1)
        return x + self.out(self.dropout(gelu(self.mix(taps))))


def _sums(x: Tensor, span: int) -> Tensor:
    """Entry t is the sum over the `span` seconds before t, for t up to S + span."""
    seconds = x.shape[1]
    if seconds > _LONGEST_PRODUCT:
        total = pad(x, (0, 0, span + 1, span)).mT.cumsum(-1).mT
        return total[:, span:] - total[:, :-span]
    lag = torch.arange(seconds + span + 1, device=x.device)[:, None] - torch.arange(
        seconds, device=x.device
    )
    return ((lag > 0) & (lag <= span)).to(x.dtype) @ x


def steadiness(samples: Tensor, present: Tensor) -> Tensor:
    """How much the log amplitude over 1 s and over 5 s varies around each second: ``(N, S, 12)``.

    Unsteady breathing marks an arousal, and a network is slow to learn a variance from means.
    """
    power = samples.unflatten(-1, (-1, RATE)).square().mean(-1, keepdim=True) * present
    longer = _around(power, 2) / _around(present, 2).clamp_min(1)
    logs = 0.5 * (torch.cat([power, longer], dim=-1).clamp_min(0) + 1e-3).log() * present
    both = torch.cat([logs, -logs], dim=-1).masked_fill(present == 0, -9).mT
    parts = []
    for reach in _STEADINESS_REACHES:
        count = _around(present, reach).clamp_min(1)
        mean, square = (_around(values, reach) / count for values in (logs, logs.square()))
        extremes = max_pool1d(both, 2 * reach + 1, 1, reach).mT - torch.cat([mean, -mean], dim=-1)
        parts += [(square - mean.square()).clamp_min(0) + 1e-3, extremes.square() + 1e-2]
    return torch.cat(parts, dim=-1).log() + 2


def _around(x: Tensor, reach: int) -> Tensor:
    """The sum over `reach` seconds on each side."""
    return pad(x, (0, 0, reach, reach)).unfold(1, 2 * reach + 1, 1).sum(-1)


class Encoder(nn.Module):
    """The samples and levels of one kind of channel to a vector a second."""

    def __init__(self, front_end: str, width: int, dropout: float) -> None:
        super().__init__()
        self.front = FRONT_ENDS[front_end]()
        self.project = nn.Linear(self.front.width + 6 * len(_STEADINESS_REACHES) + 2, width)
        self.context, self.norm = Context(width, 2, dropout), nn.LayerNorm(width)

    def forward(self, samples: Tensor, level: Tensor, present: Tensor) -> Tensor:
        with torch.autocast("cuda" if samples.is_cuda else "cpu", enabled=False):  # powers overflow
            values = torch.cat([self.front(samples), 2 * steadiness(samples, present)], dim=-1)
        known = level.isfinite().to(values.dtype)
        values = torch.cat([values, level.nan_to_num().clamp(-4, 4), known], dim=-1)
        return self.norm(self.context(gelu(self.project(values)), present))


class NightNetwork(nn.Module):
    """Encodes each channel, fuses those that are present, and adds ever wider context.

    Channels of a kind share an encoder and are averaged. Effort belts are fused apart, because it
    tells much when chest and abdomen move against each other.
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
    ) -> None:
        super().__init__()
        names, kinds, rate = interface.layout
        if front_end not in FRONT_ENDS or rate != RATE or min(spans) < 1:
            raise ValueError(
                f"needs rate={RATE}, spans above 0, and a front_end out of {list(FRONT_ENDS)}"
            )
        self.kinds = [kind for kind in kinds if kind != "level"]
        self.names = names[: len(self.kinds)]
        #: The row of each channel's level, if it has one.
        self.levels = {
            i: names.index(n)
            for i, name in enumerate(self.names)
            if (n := f"{name} level") in names
        }
        self.encoders = nn.ModuleDict(
            {kind: Encoder(front_end, channel_width, dropout) for kind in dict.fromkeys(self.kinds)}
        )
        groups = [f"effort {i}" if kind == "effort" else kind for i, kind in enumerate(self.kinds)]
        membership = [[float(g == group) for g in groups] for group in dict.fromkeys(groups)]
        self.register_buffer("membership", torch.tensor(membership))
        self.fuse = nn.Linear(len(membership) * (channel_width + 1), width)
        self.blocks = nn.ModuleList(Context(width, span, dropout) for span in spans)
        self.norm, self.dropout = nn.LayerNorm(width), SteadyDropout(dropout)
        self.heads = nn.ModuleDict(
            {name: nn.Linear(width, n) for name, n in interface.outputs.items()}
        )
        #: The seconds on each side that can change an output.
        self.reach = max(FRONT_ENDS[front_end].reach, max(_STEADINESS_REACHES) + 2) + 2 + sum(spans)

    def encode(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Rows ``(B, R, T)`` to vectors ``(B, S, C, width)`` and their presence ``(B, S, C)``."""
        by_second = rows.unflatten(-1, (-1, RATE))
        present = by_second[:, : len(self.names), :, RATE // 2].isfinite().float()
        vectors: dict[int, Tensor] = {}
        for kind, encoder in self.encoders.items():
            members = [i for i, other in enumerate(self.kinds) if other == kind]
            level = torch.full_like(present[:, members], torch.nan)
            if members[0] in self.levels:
                level = by_second[..., RATE // 2][:, [self.levels[i] for i in members]]
            encoded = encoder(
                rows[:, members].flatten(0, 1).nan_to_num(),
                level.flatten(0, 1)[..., None],
                present[:, members].flatten(0, 1)[..., None],
            )
            vectors |= dict(
                zip(members, encoded.unflatten(0, (len(rows), -1)).unbind(1), strict=True)
            )
        return torch.stack([vectors[i] for i in sorted(vectors)], dim=2), present.mT

    def decide(self, vectors: Tensor, present: Tensor) -> dict[str, Tensor]:
        """Each output's scores ``(B, S, classes)``."""
        weights = self.membership * present[:, :, None]  # type: ignore[operator]
        counts = weights.sum(-1, keepdim=True)
        groups = torch.cat(
            [weights / counts.clamp_min(1) @ self.dropout(vectors), counts.clamp(max=1)], -1
        )
        x, anything = self.fuse(groups.flatten(2)), present.amax(-1, keepdim=True)
        for block in self.blocks:
            x = block(x, anything)
        x = self.dropout(self.norm(x))
        return {name: head(x) for name, head in self.heads.items()}
