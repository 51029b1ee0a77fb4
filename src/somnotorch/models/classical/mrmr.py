"""Feature selection by minimum redundancy and maximum relevance."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.task import Interface
from somnotorch.models.classical.model import Reducer

_BLOCK = 128  # features at a time


def quantile_codes(table: Tensor, bins: int) -> Tensor:
    """Each value's bin ``(features, rows)`` among equally full ones. Equal values share a bin."""
    cuts = torch.arange(1, bins, device=table.device) * len(table) // bins
    codes = []
    for block in table.split(_BLOCK, dim=1):
        block = block.T.contiguous()
        codes.append(torch.searchsorted(block.sort().values[:, cuts].contiguous(), block).byte())
    return torch.cat(codes)


def mutual_information(codes: Tensor, other: Tensor, bins: int) -> Tensor:
    """The nats that each row of `codes` shares with `other`."""
    results = []
    for block in codes.split(_BLOCK):
        # Each feature's joint histogram gets its own range of cells, so one bincount does all.
        offsets = bins**2 * torch.arange(len(block), device=codes.device, dtype=torch.int32)
        cells = block.int() * bins + other.int() + offsets[:, None]
        counts = cells.flatten().bincount(minlength=len(block) * bins**2)
        joint = counts.view(-1, bins, bins) / len(other)
        independent = joint.sum(2, keepdim=True) * joint.sum(1, keepdim=True)
        results.append(torch.xlogy(joint, joint / independent.clamp_min(1e-30)).sum((1, 2)))
    return torch.cat(results).clamp_min(0)


def select(
    table: Tensor, labels: Tensor, count: int, bins: int, criterion: str
) -> tuple[Tensor, ...]:
    """The chosen columns in order, with the relevance and the score of each."""
    codes = quantile_codes(table, bins)
    relevance = mutual_information(codes, labels, bins)
    available = codes.amax(1) > codes.amin(1)  # a constant feature is never chosen
    redundancy = torch.zeros_like(relevance)
    score = relevance
    chosen, scores = [], []
    for _ in range(max(1, min(count, int(available.sum())))):
        best = score.masked_fill(~available, -torch.inf).argmax()
        chosen.append(best)
        scores.append(score[best])
        available[best] = False
        redundancy += mutual_information(codes, codes[best], bins)
        mean = redundancy / len(chosen)
        score = relevance - mean if criterion == "difference" else relevance / (mean + 1e-3)
    return torch.stack(chosen), relevance[torch.stack(chosen)], torch.stack(scores)


class Mrmr(Reducer):
    """Keeps `count` features, judged on at most `sample` training windows with equal classes.

    The `criterion` is the ``quotient`` or the ``difference`` of a feature's mutual information
    with the label, and its mean mutual information with those already chosen.
    """

    chosen: Tensor
    relevance: Tensor
    score: Tensor

    def __init__(
        self,
        interface: Interface,
        *,
        count: int = 50,
        bins: int = 8,
        criterion: str = "quotient",
        sample: int = 40_000,
    ) -> None:
        super().__init__()
        if (
            criterion not in ("quotient", "difference")
            or count < 1
            or not interface.classes <= bins <= 255
        ):
            raise ValueError(
                "needs count >= 1, a bin for each class, and criterion quotient or difference"
            )
        self.names, self.count, self.bins = interface.names, count, bins
        self.criterion, self.sample = criterion, sample
        self.declare("chosen", dtype=torch.long)
        self.declare("relevance", "score")

    def fit(self, data: SleepDataModule, device: torch.device) -> None:
        labels, rng = data.windows.label, np.random.default_rng(data.seed)
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        each = min(self.sample // len(groups), *map(len, groups))
        positions = np.sort(
            np.concatenate([rng.choice(group, each, replace=False) for group in groups])
        )
        table = data.windows.table(positions, device).flatten(1).float()
        track = torch.from_numpy(labels[positions]).to(device)
        chosen, relevance, score = select(table, track, self.count, self.bins, self.criterion)
        self.keep(chosen=chosen, relevance=relevance, score=score)

    def forward(self, features: Tensor) -> Tensor:
        return features[:, self.chosen]

    def columns(self) -> list[int]:
        return self.chosen.tolist()

    def notes(self) -> dict[str, Any]:
        rows = zip(self.columns(), self.relevance.tolist(), self.score.tolist(), strict=True)
        return {
            "selected": [
                {"name": self.names[i] if self.names else str(i), "relevance": r, "score": s}
                for i, r, s in rows
            ]
        }
