"""A network that scores every second of a night from whichever channels it has."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from somnotorch.models.base import Interface
from somnotorch.models.night_net.context import Context, SteadyDropout
from somnotorch.models.night_net.encoder import Encoder
from somnotorch.models.night_net.front_ends import FRONT_ENDS, RATE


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
        encoders = {kind: Encoder(front_end, channel_width) for kind in dict.fromkeys(self.kinds)}
        self.encoders: Any = nn.ModuleDict(encoders)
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
        self.reach = max(encoder.reach for encoder in encoders.values()) + sum(spans)

    def _members(self, kind: str) -> list[int]:
        return [i for i, other in enumerate(self.kinds) if other == kind]

    def _of_kind(self, rows: Tensor, kind: str) -> tuple[Tensor, Tensor, Tensor]:
        """An encoder's arguments, with the batch and the kind's channels on one axis."""
        members, middles = self._members(kind), rows[..., RATE // 2 :: RATE, None]
        present = middles[:, members].isfinite().float()
        level = torch.full_like(present, torch.nan)
        if members[0] in self.levels:
            level = middles[:, [self.levels[i] for i in members]]
        samples = rows[:, members].nan_to_num_()
        return samples.flatten(0, 1), present.flatten(0, 1), level.flatten(0, 1)

    @torch.no_grad()
    def fit_scalers(self, batches: Iterable[Tensor]) -> None:
        """Standardise each encoder's measures over the seconds that are present in `batches`."""
        found: dict[str, list[Tensor]] = {}
        for rows in batches:
            for kind, encoder in self.encoders.items():
                samples, present, _ = self._of_kind(rows, kind)
                if len(values := encoder.measures(samples, present)[present[..., 0] > 0]):
                    found.setdefault(kind, []).append(values[:: 1 + len(values) // 200].clone())
        for kind, tables in found.items():
            self.encoders[kind].scaler.fit(tables)

    def encode(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Rows ``(B, R, T)`` to vectors ``(B, S, C, width)`` and their presence ``(B, S, C)``."""
        vectors: dict[int, Tensor] = {}
        for kind, encoder in self.encoders.items():
            encoded = encoder(*self._of_kind(rows, kind)).unflatten(0, (len(rows), -1))
            vectors |= dict(zip(self._members(kind), encoded.unbind(1), strict=True))
        present = rows[:, : len(self.names), RATE // 2 :: RATE].isfinite().float()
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
