"""Which windows make a batch. Processes share the batches here, so Lightning must not again."""

from collections.abc import Iterator

import numpy as np
from torch.utils.data import DistributedSampler

from somnotorch import distributed

BALANCES = ("none", "bootstrap", "undersample")


class EpochSampler(DistributedSampler):
    """Shuffled batches that depend only on the seed and the epoch. Processes split each batch.

    ``bootstrap`` draws the rarer classes with replacement up to the size of the commonest, and
    ``undersample`` draws from every class as many as the rarest has. An epoch draws with
    replacement up to `least_batches`, and is cut down to `epoch_size` windows. A batch grows to
    the number of processes, so that each has windows of its own.
    """

    def __init__(
        self,
        labels: np.ndarray,
        *,
        balance: str,
        batch_size: int,
        epoch_size: int | None,
        seed: int,
        least_batches: int = 0,
    ) -> None:
        self.batch_size, self.seed, self.epoch = max(batch_size, distributed.world_size()), seed, 0
        keys = np.zeros_like(labels) if balance == "none" else labels
        self.groups = [np.flatnonzero(keys == key).astype(np.int32) for key in np.unique(keys)]
        sizes = [len(group) for group in self.groups]
        self.each = min(sizes) if balance == "undersample" else max(sizes)
        self.each = max(self.each, -(-least_batches * self.batch_size // len(sizes)))
        if epoch_size:
            self.each = min(self.each, max(1, epoch_size // len(sizes)))
        #: Whether batches keep to their size, with a smaller last one, and are not evened out.
        self.exact = False

    def __len__(self) -> int:
        count, world = self.each * len(self.groups), distributed.world_size()
        batches = -(-count // self.batch_size) if self.exact else round(count / self.batch_size)
        return max(1, min(batches, count // world))

    def __iter__(self) -> Iterator[np.ndarray]:
        rng = np.random.default_rng([self.seed, self.epoch])
        drawn = [
            rng.choice(group, self.each, replace=self.each > len(group)) for group in self.groups
        ]
        world = distributed.world_size()
        cuts = self.batch_size * np.arange(1, len(self)) if self.exact else len(self)
        for batch in np.array_split(rng.permutation(np.concatenate(drawn)), cuts):
            yield np.resize(batch, max(len(batch), world))[distributed.rank() :: world]


class InOrder(DistributedSampler):
    """This process's run of `count` batches, each as its number and whether it is a repeat.

    If `even`, a process that runs short repeats a batch, to keep step with the others.
    """

    def __init__(self, count: int, *, even: bool) -> None:
        world = distributed.world_size()
        own = np.array_split(np.arange(count), world)[distributed.rank()].tolist()
        lacking = -(-count // world) - len(own) if even else 0
        self.items = [(number, False) for number in own] + [(0, True)] * lacking

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[tuple[int, bool]]:
        return iter(self.items)
