"""A network that scores every second of a night from whichever channels it has."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from somnotorch.data.task import Interface
from somnotorch.models.night_net import legacy
from somnotorch.models.night_net.bands import RATES, BandEncoder, Bands
from somnotorch.models.night_net.context import (
    BLOCKS,
    COARSE,
    CoarseSummary,
    LockedDropout,
    coarse_sums,
    each_frame,
)
from somnotorch.models.night_net.encoders import (
    FASTEST,
    TRENDS,
    ChannelRows,
    Encoder,
    Signals,
    TrendEncoder,
    frame_presence,
)
from somnotorch.runtime.onednn import Linear
from somnotorch.steps.base import FrontEnd

_FRONT_ENDS = ["bands", *legacy.FRONT_ENDS]
#: About how many seconds of each batch a scaler is fitted to.
_SCALER_SECONDS = 200


class Measured(NamedTuple):
    """By kind of channel: the `signals`, and the `measures` that its encoder has taken of them."""

    signals: dict[str, Signals]
    measures: dict[str, Any]


class Fused(NamedTuple):
    """All channels as one vector for each of the `frames`, and their `summary` by coarse frame."""

    frames: Tensor
    summary: Tensor | None
    has_any: Tensor


class NightNetwork(nn.Module):
    """Encodes each channel, fuses those that are present, and adds ever wider context.

    Channels of a kind share an encoder and are averaged. Effort belts are fused apart, because it
    tells much when chest and abdomen move against each other.

    Parameters
    ----------
    channel_width, width : int
        The size of one channel's vector, and of the fused one.
    spans : list of int
        How many frames each block of context looks to each side.
    front_end : str
        Chooses the built-in encoder of waveforms. ``bands`` is fixed and the fastest, ``learned``
        trains its filters, and ``scattering`` is kymatio's.
    encoders : dict, optional
        Your own encoders, by kind of channel. Other kinds get the built-in ones.
    block : str
        ``means`` takes the mean over a block's span, and ``dilated`` the frame at its end.
    stride : int
        The seconds of a frame. The logits are interpolated to every second.
    memory : int
        The seconds to each side against which SpO2's and the heart rate's swings are measured.
    coarse_from : int, optional
        Spans of this many frames or more come first, and work on the means of five frames.
    own_groups_from : int, optional
        The channels from this number on are fused apart too. Fine-tuning sets it for those that it
        adds, which would otherwise change their kind's mean.
    """

    channel_weights = ("fuse.weight", "summary.mix.weight", "summary.mix.bias")
    membership: Tensor
    summarised: Tensor

    def __init__(
        self,
        interface: Interface,
        *,
        channel_width: int,
        width: int,
        spans: Sequence[int],
        dropout: float,
        front_end: str = "bands",
        encoders: Mapping[str, Encoder] | None = None,
        block: str = "means",
        stride: int = 1,
        memory: int = 45,
        coarse_from: int | None = None,
        own_groups_from: int | None = None,
    ) -> None:
        super().__init__()
        if front_end not in _FRONT_ENDS or block not in BLOCKS or min(*spans, stride, memory) < 1:
            raise ValueError(
                f"needs a front_end out of {_FRONT_ENDS}, a block out of {list(BLOCKS)}, "
                "and spans, stride and memory above 0"
            )
        self.rows = ChannelRows(interface)
        self.front_end = front_end
        self.stride = stride
        choice = _EncoderChoice(interface, front_end, channel_width, stride, memory)
        self.encoders: Any = nn.ModuleDict(choice.for_kinds(self.rows.members, encoders or {}))

        group_kinds, membership = _groups(self.rows.kinds, own_groups_from)
        self.register_buffer("membership", membership)
        self.fuse = Linear(len(group_kinds) * (channel_width + 1), width)

        coarse_spans, fine_spans = _split_spans(spans, coarse_from)
        self.coarse: Any = nn.ModuleList(BLOCKS[block](width, s, dropout) for s in coarse_spans)
        self.blocks: Any = nn.ModuleList(BLOCKS[block](width, s, dropout) for s in fine_spans)
        self.norm = nn.LayerNorm(width)
        self.dropout = LockedDropout(dropout)
        self.heads = nn.ModuleDict({o: nn.Linear(width, n) for o, n in interface.outputs.items()})

        summarised = [k for k, kind in enumerate(group_kinds) if self.encoders[kind].wants_summary]
        # A list as an index would be copied to a GPU in every step.
        self.register_buffer("summarised", torch.tensor(summarised), persistent=False)
        self.summary = None
        if summarised:
            self.summary = CoarseSummary(len(summarised), channel_width, width, dropout)

    @classmethod
    def night_step(cls, settings: Mapping[str, Any]) -> FrontEnd | None:
        """The part of a network with these `settings` that can run once a night, and be cached.

        A subclass, or an encoder of a user's own, may need the samples, and so gets none.
        """
        is_built_in = cls is NightNetwork and not settings.get("encoders")
        return Bands() if is_built_in and settings.get("front_end", "bands") == "bands" else None

    @property
    def names(self) -> list[str]:
        """The channels, without their levels."""
        return self.rows.names

    @property
    def kinds(self) -> list[str]:
        return self.rows.kinds

    @property
    def receptive_field(self) -> int:
        """The seconds on each side that can change an output."""
        frames = sum(block.span for block in self.blocks)
        frames += COARSE * sum(block.span for block in self.coarse)
        if self.has_slow_context:
            frames += COARSE - 1  # a frame may lie anywhere in its coarse frame
        if self.stride > 1:
            frames += 1  # interpolation reads the next frame
        return self.stride * frames + max(map(self._encoded_field, self.encoders.values()))

    reach = receptive_field  # its released name

    def _encoded_field(self, encoder: Encoder) -> int:
        summary = self.stride * CoarseSummary.receptive_field if encoder.wants_summary else 0
        return encoder.receptive_field + summary

    def unpack(self, windows: Tensor) -> dict[str, Signals]:
        """A batch of windows by kind of channel, padded to whole frames."""
        return self.rows.unpack(windows, self.stride)

    @torch.no_grad()
    def fit_scalers(self, batches: Iterable[Tensor], kinds: Sequence[str] | None = None) -> None:
        """Standardise the encoders' measures over the seconds that are present in `batches`."""
        kinds = [kind for kind in kinds or self.encoders if self.encoders[kind].scaler is not None]
        if not kinds:
            return
        tables: dict[str, list[Tensor]] = {}
        for windows in batches:
            signals = self.unpack(windows)
            for kind in kinds:
                measures = self.encoders[kind].measure(signals[kind])
                present = measures[signals[kind].present.flatten(0, 1) > 0]
                if len(present):
                    sample = present[:: 1 + len(present) // _SCALER_SECONDS]
                    tables.setdefault(kind, []).append(sample.clone())
        for kind, rows in tables.items():
            self.encoders[kind].scaler.fit(rows)

    def measure(self, signals: dict[str, Signals]) -> Measured:
        """Run the encoders' first stage."""
        return Measured(
            signals, {k: self.encoders[k].measure(of_kind) for k, of_kind in signals.items()}
        )

    def encode(self, measured: Measured) -> tuple[Tensor, Tensor]:
        """Each channel's vectors ``(B, C, F, width)``, and their presence ``(B, C, F)``."""
        vectors: dict[int, Tensor] = {}
        presence: dict[int, Tensor] = {}
        for kind, signals in measured.signals.items():
            channels, shape = self.rows.members[kind], signals.samples.shape[:2]
            encoded = self.encoders[kind](measured.measures[kind], signals).unflatten(0, shape)
            present = frame_presence(signals, self.stride)[..., 0].unflatten(0, shape)
            vectors.update(zip(channels, encoded.unbind(1), strict=True))
            presence.update(zip(channels, present.unbind(1), strict=True))
        order = sorted(vectors)
        all_vectors = torch.stack([vectors[number] for number in order], 1)
        return all_vectors, torch.stack([presence[number] for number in order], 1)

    def decide(self, vectors: Tensor, present: Tensor) -> dict[str, Tensor]:
        """Each output's logits ``(B, S, classes)``, from what `encode` gives."""
        return self.logits_of(self.fuse_groups(*self.group_means(vectors, present)))

    def group_means(self, vectors: Tensor, present: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each group's mean vector ``(B, F, groups, width)``, and 1 where it has any channel.

        The third result ``(B, F, 1)`` is 1 where any group has.
        """
        counts = self.membership @ present
        weights = present / (self.membership.T @ counts).clamp_min(1)
        means = vectors * weights[..., None]
        if counts.shape[1] < present.shape[1]:  # or each channel is a group of its own
            means = (self.membership @ means.flatten(2)).unflatten(2, means.shape[2:])
        return means.transpose(1, 2), counts.clamp(max=1).mT[..., None], present.amax(1)[..., None]

    def fuse_groups(self, means: Tensor, has_group: Tensor, has_any: Tensor) -> Fused:
        """Both of its sums are linear in what each group adds, which `leave_out` relies on."""
        frames = self.fuse(torch.cat([self.dropout(means), has_group], -1).flatten(2))
        if self.summary is None:
            return Fused(frames, None, has_any)
        sums = coarse_sums(means).index_select(2, self.summarised)
        counts = coarse_sums(has_group).index_select(2, self.summarised)
        return Fused(frames, self.summary(sums, counts), has_any)

    def logits_of(self, fused: Fused) -> dict[str, Tensor]:
        x = fused.frames
        if self.has_slow_context:
            x = x + each_frame(self.slow_context(fused), x.shape[1])
        return self.fine_logits(x, fused.has_any, self.heads)

    def fine_logits(self, x: Tensor, has_any: Tensor, outputs: Iterable[str]) -> dict[str, Tensor]:
        """Run the blocks that work on single frames, and then the heads of `outputs`."""
        for block in self.blocks:
            x = block(x, has_any)
        x = self.dropout(self.norm(x))
        return {output: self._by_second(self.heads[output](x)) for output in outputs}

    @property
    def has_slow_context(self) -> bool:
        return self.summary is not None or len(self.coarse) > 0

    def slow_context(self, fused: Fused) -> Tensor:
        """What the summary and the coarse blocks add to each coarse frame."""
        count = coarse_sums(fused.has_any)
        before = coarse_sums(fused.frames * fused.has_any) / count.clamp_min(1)
        after = before if fused.summary is None else before + fused.summary
        for block in self.coarse:
            after = block(after, count.clamp(max=1))
        return after - before

    def _by_second(self, logits: Tensor) -> Tensor:
        """Interpolate linearly. torch's own has no deterministic gradient on CUDA."""
        if self.stride == 1:
            return logits
        logits = logits.float()
        before = torch.cat([logits[:, :1], logits[:, :-1]], 1)[:, :, None]
        after = torch.cat([logits[:, 1:], logits[:, -1:]], 1)[:, :, None]
        repeated = logits[:, :, None]
        seconds = torch.arange(self.stride, device=logits.device)[:, None]
        offsets = (seconds + 0.5) / self.stride - 0.5  # from the frame's middle, in frames
        by_second = (
            repeated
            + offsets.clamp(min=0) * (after - repeated)
            + offsets.clamp(max=0) * (repeated - before)
        )
        return by_second.flatten(1, 2)


class _EncoderChoice(NamedTuple):
    """The settings that choose and size the built-in encoders."""

    interface: Interface
    front_end: str
    width: int
    stride: int
    memory: int

    def for_kinds(self, kinds: Iterable[str], given: Mapping[str, Encoder]) -> dict[str, Encoder]:
        if unknown := set(given) - set(kinds):
            raise ValueError(f"has an encoder for {unknown.pop()}, but no such channel")
        return {kind: given[kind] if kind in given else self._built_in(kind) for kind in kinds}

    def _built_in(self, kind: str) -> Encoder:
        rate = self.interface.rates.get(kind, round(self.interface.layout.rate))
        if kind in TRENDS and rate <= FASTEST:
            return TrendEncoder(kind, rate, self.width, self.stride, self.memory)
        if rate not in RATES:
            raise ValueError(f"the rate of {kind} is {rate} Hz, and must be one of {RATES}")
        if self.front_end != "bands":
            return legacy.SampleEncoder(self.front_end, rate, self.width, self.stride)
        takes = "measures" if kind in self.interface.measures else "samples"
        return BandEncoder(rate, self.width, self.stride, takes=takes)


def _groups(kinds: Sequence[str], own_from: int | None) -> tuple[list[str], Tensor]:
    """Each group's kind, and which channels ``(groups, channels)`` are averaged in it."""
    own = range(own_from or len(kinds), len(kinds))
    keys = [(kind, n if kind == "effort" or n in own else None) for n, kind in enumerate(kinds)]
    groups = list(dict.fromkeys(keys))
    membership = [[float(key == group) for key in keys] for group in groups]
    return [kind for kind, _ in groups], torch.tensor(membership)


def _split_spans(spans: Sequence[int], coarse_from: int | None) -> tuple[list[int], list[int]]:
    """The spans of the coarse blocks, in coarse frames, and those of the other blocks."""
    if not coarse_from:
        return [], list(spans)
    limit = max(coarse_from, COARSE)
    return [s // COARSE for s in spans if s >= limit], [s for s in spans if s < limit]
