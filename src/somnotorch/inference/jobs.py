"""Scoring a list of nights: one after the other, or several at a time."""

from collections.abc import Generator, Sequence
from functools import partial
from itertools import zip_longest
from typing import NamedTuple

import torch

from somnotorch.datasets.record import Record
from somnotorch.inference.ahead import reading_ahead
from somnotorch.inference.output_folder import OutputFolder
from somnotorch.runtime import distributed
from somnotorch.runtime.errors import DataError, InputError, require
from somnotorch.runtime.memory import available_memory
from somnotorch.runtime.processes import usable_cpus
from somnotorch.runtime.workers import CAN_FORK, WorkerKilledError, map_in_processes

NOT_WITH_DEVICES = "does not go with several devices. Choose one of the two."
#: In bytes: what the jobs share, and what each adds. psg, the largest model, needs a little less.
_SHARED_MEMORY, _MEMORY_PER_JOB = 10**9, 2 * 10**9


class Scored(NamedTuple):
    """Where a night's channels were found, or why it failed. Neither, if it was done before."""

    mapping: dict[str, str] | None = None
    error: InputError | None = None


def check_jobs(jobs: int, device: torch.device) -> None:
    """Refuse a user's ``--jobs`` where nights cannot be scored side by side."""
    require(jobs > 0, "--jobs", f"must be 1 or more, not {jobs}.")
    if jobs > 1:
        require(CAN_FORK, "--jobs", "works only on Linux. Use trainer=cpu trainer.devices=N.")
        is_on_cpu = device.type == "cpu"
        require(is_on_cpu, "--jobs", "is for the CPU. Add trainer=cpu, or use trainer.devices=N.")
        require(distributed.world_size() == 1, "--jobs", NOT_WITH_DEVICES)


def default_jobs(device: torch.device) -> int:
    """A job for each core that torch would use, as far as the memory goes."""
    if not CAN_FORK or device.type != "cpu" or distributed.world_size() > 1:
        return 1
    cores = min(torch.get_num_threads(), usable_cpus())
    room = (available_memory() - _SHARED_MEMORY) // _MEMORY_PER_JOB
    return max(1, min(cores, room))


def score_nights(
    output: OutputFolder, records: Sequence[Record], jobs: int
) -> Generator[Scored, None, None]:
    """Score the records into `output`, `jobs` at a time, and tell of them in their order."""
    if jobs == 1:
        for record, following in zip_longest(records, records[1:]):
            with reading_ahead(following):
                scored = _score(output, record)
            yield scored
        return
    try:
        yield from map_in_processes(partial(_score, output), records, jobs)
    except WorkerKilledError as killed:
        cause = "was being scored when its process was killed, perhaps for lack of memory."
        remedy = "Run the command again with fewer --jobs."
        raise DataError(records[killed.number].path, f"{cause} {remedy}") from None


def _score(output: OutputFolder, record: Record) -> Scored:
    try:
        return Scored(output.score(record))
    except InputError as error:
        return Scored(error=error)
