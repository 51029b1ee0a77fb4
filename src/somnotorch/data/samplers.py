"""Which windows make a batch. Processes share the batches here, so Lightning must not again."""

import math
from collections.abc import Iterator

import numpy as np
from torch.utils.data import DistributedSampler

from somnotorch.runtime import distributed

BALANCES = ("none", "bootstrap", "undersample")


class EpochSampler(DistributedSampler):
    """Shuffled batches that depend only on the seed and the epoch. Processes split each batch.

    ``bootstrap`` draws the rarer classes with replacement up to the size of the commonest, and
    ``undersample`` draws from every class as many as the rarest has. An epoch draws with
    replacement up to `min_batches`, and is cut down to `epoch_size` windows. A batch grows to
    the number of processes, so that each has windows of its own. With `equal_sizes`, the batches
    are evened out, so that the last is not smaller than the others.
    """

    def __init__(
        self,
        labels: np.ndarray,
        *,
        balance: str,
        batch_size: int,
        epoch_size: int | None,
        seed: int,
        min_batches: int = 0,
        equal_sizes: bool = True,
    ) -> None:
        self.batch_size = max(batch_size, distributed.world_size())
        self.equal_sizes = equal_sizes
        self.seed = seed
        self.epoch = 0
        classes = np.zeros_like(labels) if balance == "none" else labels
        self.groups = [np.flatnonzero(classes == c).astype(np.int32) for c in np.unique(classes)]
        sizes = [len(group) for group in self.groups]
        self.per_group = min(sizes) if balance == "undersample" else max(sizes)
        self.per_group = max(self.per_group, math.ceil(min_batches * self.batch_size / len(sizes)))
        if epoch_size:
            self.per_group = min(self.per_group, max(1, epoch_size // len(sizes)))

    def __len__(self) -> int:
        windows = self.per_group * len(self.groups)
        rounded = round if self.equal_sizes else math.ceil
        return max(1, min(rounded(windows / self.batch_size), windows // distributed.world_size()))

    def __iter__(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([self.seed, self.epoch])
        drawn = [
            rng.choice(group, self.per_group, replace=self.per_group > len(group))
            for group in self.groups
        ]
        world = distributed.world_size()
        cuts = len(self) if self.equal_sizes else self.batch_size * np.arange(1, len(self))
        for batch in np.array_split(rng.permutation(np.concatenate(drawn)), cuts):
            yield np.resize(batch, max(len(batch), world))[distributed.rank() :: world]


class InOrder(DistributedSampler):
    """This process's run of `count` batches, each as its number and whether it is a repeat.

    If `even`, a process that runs short repeats a batch, to keep step with the others.
    """

    def __init__(self, count: int, *, even: bool) -> None:
        world = distributed.world_size()
        numbers = np.array_split(np.arange(count), world)[distributed.rank()].tolist()
        lacking = -(-count // world) - len(numbers) if even else 0
        self.items = [(number, False) for number in numbers] + [(0, True)] * lacking

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[tuple[int, bool]]:
        return iter(self.items)
