"""Sharing work among the processes of a run. With one process, nothing happens."""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, TypeVar

import torch.distributed as dist

from somnotorch import watchdog

T = TypeVar("T")


def rank() -> int:
    return dist.get_rank() if dist.is_available() and dist.is_initialized() else 0


def world_size() -> int:
    return dist.get_world_size() if dist.is_available() and dist.is_initialized() else 1


def share(items: Sequence[T]) -> list[T]:
    """This process's items. None is repeated, so shares may differ in length."""
    return list(items[rank() :: world_size()])


def gather(value: T) -> list[T]:
    """Every process's value, in every process. It also waits for them all."""
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    dist.all_gather_object(values, value)
    return values


def unshare(results: list[T]) -> list[T]:
    """The results of every process's `share`, in the order of the items."""
    absent: Any = object()
    rounds = zip_longest(*gather(results), fillvalue=absent)
    return [result for round_ in rounds for result in round_ if result is not absent]


def from_first(value: T) -> T:
    """The first process's value."""
    return gather(value if rank() == 0 else None)[0]  # type: ignore[return-value]


def leave() -> bool:
    """Wait for the others and end the process group. Returns whether this was the first process."""
    first = rank() == 0
    if world_size() > 1:
        dist.barrier()
        watchdog.stop(failed=False)
        dist.destroy_process_group()
    return first
