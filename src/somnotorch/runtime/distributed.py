"""Sharing work among the processes of a run. With one process, nothing happens."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch.distributed as dist

from somnotorch.runtime import watchdog

T = TypeVar("T")


def rank() -> int:
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def is_first() -> bool:
    """Whether this is the process that writes files and prints results."""
    return rank() == 0


def scatter(items: Sequence[T]) -> list[T]:
    """This process's items. None is repeated, so processes may get different numbers."""
    return list(items[rank() :: world_size()])


def gather(value: T) -> list[T]:
    """Every process's value, in every process. It also waits for them all."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    dist.all_gather_object(values, value)
    return values


def gather_scattered(results: list[T]) -> list[T]:
    """Undo `scatter`: every process's results, in the order of the items."""
    by_process = gather(results)
    longest = max(map(len, by_process))
    return [own[turn] for turn in range(longest) for own in by_process if turn < len(own)]


def broadcast(value: T) -> T:
    """The first process's value, in every process."""
    return gather(value if is_first() else None)[0]  # type: ignore[return-value]


def leave() -> bool:
    """Wait for the others and end the process group. Returns whether this was the first process."""
    was_first = is_first()
    if world_size() > 1:
        dist.barrier()
        watchdog.stop(failed=False)
        dist.destroy_process_group()
    return was_first
