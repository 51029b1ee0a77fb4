"""The processes of a distributed run: sharing work, and stopping all when one fails.

Each process counts its heartbeats in the store through which they met, and watches the next one's.
"""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any, NoReturn, TypeVar

import torch.distributed as dist

T = TypeVar("T")

#: Seconds: between heartbeats, without one until a process counts as dead, and for all to join.
BEAT, SILENCE, JOINING = 1.0, 300.0, 900.0

_watcher: "_Watcher | None" = None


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
    return [
        of_process[turn]
        for turn in range(longest)
        for of_process in by_process
        if turn < len(of_process)
    ]


def broadcast(value: T) -> T:
    """The first process's value, in every process."""
    return gather(value if is_first() else None)[0]  # type: ignore[return-value]


def leave() -> bool:
    """Wait for the others and end the process group. Returns whether this was the first process."""
    was_first = is_first()
    if world_size() > 1:
        dist.barrier()
        stop(failed=False)
        dist.destroy_process_group()
    return was_first


def _abort(cause: str) -> NoReturn:
    print(f"error: {cause}, so this one stops too.", file=sys.stderr, flush=True)
    os._exit(1)  # the main thread may be in a call that no exception reaches


class _Watcher(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.done, self.rank, self.world = threading.Event(), dist.get_rank(), dist.get_world_size()
        address, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
        store = dist.TCPStore(address, port, timeout=timedelta(seconds=SILENCE))
        attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        self.store = dist.PrefixStore(f"somnotorch/{attempt}", store)

    def run(self) -> None:
        other, seen, since = (self.rank + 1) % self.world, -1, time.monotonic()
        cause = None
        while cause is None and not self.done.wait(BEAT):
            try:
                self.store.add(f"beats/{self.rank}", 1)
                if (beats := self.store.add(f"beats/{other}", 0)) != seen:
                    seen, since = beats, time.monotonic()
                if self.store.add("failed", 0):
                    cause = "another process of this run has failed"
                elif time.monotonic() - since > SILENCE:
                    cause = f"process {other} of this run no longer answers"
            except RuntimeError:
                cause = "the first process of this run has ended"
        # This one may be just about to finish, or to report the same fault.
        if cause and not self.done.wait(3 * BEAT):
            _abort(cause)


@contextlib.contextmanager
def joining(processes: int) -> Iterator[None]:
    """Limit the wait for the other processes to join, and watch them from then on."""
    global _watcher
    timer = threading.Timer(JOINING, _abort, ["some process of this run has not started"])
    timer.daemon = True
    if processes > 1:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
    if processes > 1 and dist.is_initialized() and "MASTER_PORT" in os.environ and not _watcher:
        _watcher = _Watcher()
        _watcher.start()


def stop(*, failed: bool) -> None:
    """Stop watching. If this process has `failed`, the others are told."""
    global _watcher
    if watcher := _watcher:
        _watcher = None
        watcher.done.set()
        watcher.join(2 * BEAT)
        with contextlib.suppress(RuntimeError):
            if failed:
                watcher.store.add("failed", 1)
