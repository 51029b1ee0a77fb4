"""The Sleep Index: each channel's diffusion coordinates, and breathing's three features."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from somnotorch.data.datamodule import SleepDataModule
from somnotorch.data.task import Interface
from somnotorch.data.window_reader import WindowReader
from somnotorch.errors import require
from somnotorch.features import diffusion
from somnotorch.features.diffusion import Points, row_blocks
from somnotorch.models.classical.model import Reducer
from somnotorch.models.fitted import Fitted

_WHOLE_NIGHT = 15_000  # epochs, or 10.7 hours: their complete graph takes 0.9 GB


class _ChannelMap(Fitted):
    """One channel's landmarks with their eigenvectors."""

    rows: Tensor
    bandwidths: Tensor
    vectors: Tensor
    eigenvalues: Tensor

    def __init__(self, first: int, paths: int, last: int) -> None:
        super().__init__()
        self.span, self.paths = slice(first, last), paths
        self.declare("rows", "bandwidths", "vectors", "eigenvalues")

    def points(self, rows: Tensor) -> Points:
        whiteners = rows[:, self.paths :].unflatten(1, (-1, self.paths))
        return Points(rows[:, : self.paths], whiteners)


class DiffusionEmbedding(Reducer):
    """Fits a diffusion map a channel, and places any epoch on it by the Nyström extension.

    Where a split cuts through nights, the map is the paper's: of all their epochs, with no
    label used. Otherwise it is of `landmarks` epochs of the training subjects.

    Parameters
    ----------
    scale : int
        The neighbour whose distance sets an epoch's bandwidth.
    per_point : bool
        False gives all epochs one bandwidth, the median of theirs, as the paper has one.
    neighbours : int, optional
        Join each epoch to only this many. By default the graph is complete.
    delta, least, most
        A channel's dimension is the number of eigenvalues under `delta`, up to `most`. The
        channels share a minimum dimension of `least`: with many more, σ = 1 would be too narrow.
    whole_night : bool
        False keeps test epochs out of the map under every split.
    observations : bool
        Add each channel's scattering coefficients to the index. The distance sees only directions
        in which a night varies locally, and loses much of what tells stages apart across people.
    """

    def __init__(
        self,
        interface: Interface,
        *,
        scale: int,
        neighbours: int | None,
        delta: float,
        least: int,
        most: int,
        landmarks: int,
        whole_night: bool,
        observations: bool,
        per_point: bool = True,
    ) -> None:
        super().__init__()
        names, kinds, _ = interface.layout
        if not 1 <= least <= most < landmarks or scale < 1 or "observation" not in kinds:
            raise ValueError(
                "needs 1 <= least <= most < landmarks, scale >= 1, and the Observe step"
            )
        require(not interface.has_features, "features", "must be null for the Sleep Index.")
        self.scale, self.per_point, self.neighbours = scale, per_point, neighbours
        self.landmarks, self.whole_night = landmarks, whole_night
        self.delta, self.least, self.most = delta, least, most
        passed = ("breathing", "observation") if observations else ("breathing",)
        self.plain = [i for i, kind in enumerate(kinds) if kind in passed]
        rows: dict[str, list[int]] = {}
        for i, name in enumerate(names):
            if kinds[i] != "breathing":
                rows.setdefault(name.rpartition(": ")[0], []).append(i)
        self.channels = list(rows)
        self.owners = [names[i].rpartition(": ")[0] for i in self.plain]
        self.maps: Any = nn.ModuleList(
            _ChannelMap(
                columns[0], sum(kinds[i] == "observation" for i in columns), columns[-1] + 1
            )
            for columns in rows.values()
        )

    def fit(self, data: SleepDataModule, device: torch.device) -> None:
        table = self._landmark_table(data, device)
        minimum = math.ceil(self.least / len(self.maps))
        for channel in self.maps:
            rows = table[:, channel.span].to(device).contiguous()
            bandwidths, values, vectors = self._solve(channel, rows)
            dimension = diffusion.dimension(values, self.delta, minimum, self.most)
            vectors = (vectors / (1 - values).clamp_min(0.05))[:, :dimension]
            channel.keep(rows=rows, bandwidths=bandwidths, vectors=vectors, eigenvalues=values)
        while len(_solved) > len(self.maps):
            del _solved[next(iter(_solved))]

    def _landmark_table(self, data: SleepDataModule, device: torch.device) -> Tensor:
        """The epochs that the maps are fitted to."""
        training = data.fold["train"]
        cuts_through_nights = any(windows.chosen is not None for windows in training)
        if self.whole_night and cuts_through_nights:
            nights = [windows.night.inputs for windows in training]
            return _all_epochs(nights, is_graph_complete=self.neighbours is None)
        positions = data.windows.sample(self.landmarks, np.random.default_rng(data.seed))
        return data.windows.table(positions, device).flatten(1)

    def _solve(self, channel: _ChannelMap, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The bandwidths, eigenvalues and eigenvectors of one channel's landmarks."""
        settings: Any = {
            "scale": self.scale,
            "per_point": self.per_point,
            "neighbours": self.neighbours,
        }
        key = (hash(rows.cpu().numpy().tobytes()), rows.device, *settings.values(), self.most)
        if key not in _solved:
            graph = diffusion.build_graph(channel.points(rows), **settings)
            values, vectors = diffusion.laplacian_eigenvectors(graph.affinity, self.most)
            _solved[key] = graph.bandwidths, values, vectors
        return _solved[key]

    def forward(self, inputs: Tensor) -> Tensor:
        coordinates = [inputs[:, self.plain]]
        for channel in self.maps:
            new, known = channel.points(inputs[:, channel.span]), channel.points(channel.rows)
            blocks = [
                diffusion.extend(
                    new.take(rows),
                    known,
                    channel.bandwidths,
                    channel.vectors,
                    self.scale,
                    self.per_point,
                )
                for rows in row_blocks(len(inputs), len(channel.rows))
            ]
            coordinates.append(torch.cat(blocks))
        return torch.cat(coordinates, dim=1)

    def sources(self) -> list[str]:
        """The channel behind each coordinate of the index."""
        pairs = zip(self.channels, self.maps, strict=True)
        return self.owners + [
            name for name, diffusion_map in pairs for _ in range(diffusion_map.vectors.shape[1])
        ]

    def notes(self) -> dict[str, Any]:
        return {
            name: {
                "landmarks": len(channel.rows),
                "dimension": channel.vectors.shape[1],
                "eigenvalues": channel.eigenvalues.tolist(),
            }
            for name, channel in zip(self.channels, self.maps, strict=True)
        }


#: The latest maps, by their landmarks, device and settings. Repetitions on a night share them.
_solved: dict[tuple, tuple[Tensor, Tensor, Tensor]] = {}


def _all_epochs(nights: list[WindowReader], *, is_graph_complete: bool) -> Tensor:
    """Every epoch of some nights, or evenly fewer if the graph could not hold them all."""
    limit = _WHOLE_NIGHT if is_graph_complete else 10 * _WHOLE_NIGHT
    stride = math.ceil(sum(len(night.grid) for night in nights) / limit)
    tables = [night.read(np.arange(0, len(night.grid), stride)) for night in nights]
    return torch.cat([torch.from_numpy(table).flatten(1) for table in tables])
