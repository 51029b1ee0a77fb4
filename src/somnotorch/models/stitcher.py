"""Validation figures of stitched nights, from batches that each hold a piece of one."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from somnotorch import distributed
from somnotorch.data.loading import NightBatches, Piece
from somnotorch.data.prepared import Portion, Scores, as_arrays
from somnotorch.evaluation import tally
from somnotorch.evaluation.areas import GrossAreas


class Stitcher:
    """Counts a night as soon as it is whole, so that it holds no more than a night or two."""

    def __init__(self) -> None:
        self._nights: NightBatches | None = None
        self._waiting: dict[int, list[Scores]] = {}
        self._areas: dict[str, GrossAreas] = {}
        self._confusions: dict[str, np.ndarray] = {}
        self._log_loss = np.zeros(2)

    def add(self, piece: Piece, probabilities: Mapping[str, Tensor]) -> None:
        self._nights = piece.nights
        scores = self._waiting.setdefault(piece.number, [])
        scores.append((piece.indices, as_arrays(probabilities)))
        if sum(len(indices) for indices, _ in scores) == len(
            piece.nights.parts[piece.number].indices
        ):
            self._count(piece.number, self._waiting.pop(piece.number))

    def _count(self, number: int, scores: list[Scores]) -> None:
        assert self._nights is not None
        part, indices = self._nights.parts[number], np.concatenate([i for i, _ in scores])
        if len(indices) < len(part.indices):  # the trainer has limited the batches
            part = Portion(part.night, indices)
        for outcome in part.against_labels(self._nights.pipeline, scores):
            target, (values, counts) = outcome.estimate.target, outcome.rows()
            self._log_loss += -(counts * np.log(values + 1e-7)).sum(), counts.sum()
            if target.is_binary:
                areas = self._areas.setdefault(target.output, GrossAreas())
                areas.update(*tally.as_weighted(values, counts))
            else:
                earlier = self._confusions.get(target.output, 0)
                self._confusions[target.output] = earlier + tally.tally(outcome)["confusion"]

    def figures(self, role: str) -> tuple[dict[str, float], dict[str, np.ndarray]]:
        """The figures of all processes' nights, and the histograms of two-class outputs."""
        shared: dict[int, list[Scores]] = {}
        for waiting in distributed.gather(self._waiting):  # nights that two processes have shared
            for number, scores in waiting.items():
                shared.setdefault(number, []).extend(scores)
        for number, scores in shared.items() if distributed.rank() == 0 else ():
            self._count(number, scores)
        own = {o: {"": {"histogram": areas.counts.numpy()}} for o, areas in self._areas.items()}
        own |= {o: {"": {"confusion": counts}} for o, counts in self._confusions.items()}
        totals = {o: subjects[""] for o, subjects in tally.merge(distributed.gather(own)).items()}
        outputs = distributed.from_first(self._nights.pipeline.outputs if self._nights else [])
        logged, headlines = dict[str, float](), []
        for output, total in totals.items():
            figures = {k: v for k, v in tally.headline(total).items() if np.isfinite(v)}
            logged |= {tally.key(role, output, k, outputs): v for k, v in figures.items()}
            headlines += [figures[name] for name in ("auprc", "kappa") if name in figures]
        loss, units = np.sum(distributed.gather(self._log_loss), axis=0)
        logged[f"{role}/loss"] = float(loss / max(units, 1))
        logged[f"{role}/score"] = (
            float(np.mean(headlines)) if headlines else -logged[f"{role}/loss"]
        )
        return logged, {
            o: total["histogram"] for o, total in totals.items() if "histogram" in total
        }
