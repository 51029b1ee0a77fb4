"""Sharing items of work among copies of this process, which start with all that it has loaded."""

import contextlib
import multiprocessing
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple, TypeVar

import torch
from threadpoolctl import threadpool_limits

from somnotorch.runtime.errors import InputError, InputWarning
from somnotorch.runtime.processes import end_with

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Windows cannot fork, and macOS's system libraries do not survive it.
CAN_FORK = sys.platform == "linux"
_TIME_TO_STOP = 5.0  # seconds that a worker gets to remove its scratch files


class WorkerKilledError(Exception):
    """A worker has ended without an answer for the item with this `number`."""

    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


class _Answer(NamedTuple):
    """What a worker sends back for one item."""

    result: Any
    error: Exception | None
    warnings: Sequence[Warning]


def map_in_processes(
    function: Callable[[Item], Result], items: Sequence[Item], count: int
) -> Generator[Result, None, None]:
    """``map(function, items)``, by `count` processes that share torch's threads among them.

    Each item's warnings and errors are passed on in its turn, as if it had run here. Closing the
    generator stops the processes. They must not use a GPU.
    """
    threads = max(1, torch.get_num_threads() // count)
    workers: list[_Worker] = []
    try:
        for _ in range(min(count, len(items))):
            workers.append(_Worker(lambda number: function(items[number]), threads))
        for answer in _answers_in_order(workers, len(items)):
            for warning in answer.warnings:
                warnings.warn(warning, stacklevel=2)
            if answer.error is not None:
                raise answer.error
            yield answer.result
    finally:
        for worker in workers:
            worker.process.terminate()
        for worker in workers:
            worker.close()


def _answers_in_order(workers: "list[_Worker]", total: int) -> Generator[_Answer, None, None]:
    """A worker gets the next item as soon as it is free, so a long one holds up no other."""
    waiting = iter(range(total))
    for worker in workers:
        worker.give(next(waiting))
    answers: dict[int, _Answer] = {}
    for number in range(total):
        while number not in answers:
            ready = wait([worker.pipe for worker in workers if worker.number is not None])
            for worker in workers:
                if worker.pipe in ready:
                    done, answer = worker.take()
                    answers[done] = answer
                    worker.give(next(waiting, None))
        yield answers.pop(number)


class _Worker:
    """A process that calls `work` with each number that it is given."""

    def __init__(self, work: Callable[[int], object], threads: int) -> None:
        #: Of the item that it is working on.
        self.number: int | None = None
        self.pipe, far_end = multiprocessing.Pipe()
        arguments = (work, far_end, threads, os.getpid())
        context = multiprocessing.get_context("fork")
        self.process = context.Process(target=_serve, args=arguments, daemon=True)
        # A copy of a thread that has used OpenMP would wait forever for that thread's helpers.
        with ThreadPoolExecutor(1) as fresh_thread:
            fresh_thread.submit(self.process.start).result()
        far_end.close()

    def give(self, number: int | None) -> None:
        self.number = number
        if number is not None:
            with contextlib.suppress(ConnectionError):  # it has ended, as `take` will find
                self.pipe.send(number)

    def take(self) -> tuple[int, _Answer]:
        """The item's number, and the answer for it."""
        assert self.number is not None
        try:
            return self.number, self.pipe.recv()
        except (EOFError, OSError):
            raise WorkerKilledError(self.number) from None

    def close(self) -> None:
        self.process.join(_TIME_TO_STOP)
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _serve(work: Callable[[int], object], pipe: Connection, threads: int, parent: int) -> None:
    """A worker's whole life. Ctrl-C is left to the parent, which then stops it with SIGTERM."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, _leave)
    end_with(parent)
    torch.set_num_threads(threads)
    threadpool_limits(threads)
    while True:
        pipe.send(_answer(work, pipe.recv()))


def _leave(*_: object) -> None:
    """Unwind, so that scratch files are removed. A second signal must not cut that short."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise SystemExit


def _answer(work: Callable[[int], object], number: int) -> _Answer:
    """Only our own errors and warnings are sure to survive pickling, so others become text."""
    result = None
    error: Exception | None = None
    with warnings.catch_warnings(record=True) as caught:
        try:
            result = work(number)
        except (InputError, OSError) as expected:
            error = expected
        except Exception:
            error = RuntimeError(f"A worker process has failed.\n{traceback.format_exc()}")
    messages = [warning.message for warning in caught]
    said = [own if isinstance(own, InputWarning) else UserWarning(str(own)) for own in messages]
    return _Answer(result, error, said)
