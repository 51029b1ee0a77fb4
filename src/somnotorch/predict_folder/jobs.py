"""The loop over a folder's nights, several at a time.

A model runs in the process that has its device. So on the CPU, each worker scores whole nights.
With a GPU, a night passes three processes:

1. a worker reads its signals (`_read`);
2. the main process, which alone uses the GPU, runs the networks (`_run_on_gpu`);
3. another worker runs the models that stay on the CPU, and writes the files (`_score`).
"""

import contextlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from somnotorch.datasets.record import Record
from somnotorch.errors import InputError
from somnotorch.formats.read import read_recording
from somnotorch.inference.predictor import Findings, Predictor, ReadNight, read_night, score_night
from somnotorch.predict_folder.output_folder import OutputFolder, Ready, stamp_of
from somnotorch.predict_folder.summary import CurrentSummary, check_summary, write_summary
from somnotorch.runtime import distributed
from somnotorch.runtime.files import claimed
from somnotorch.runtime.memory import available_memory
from somnotorch.runtime.parallel import Captured, map_in_workers, reporting_killed
from somnotorch.runtime.progress import progress, say
from somnotorch.runtime.slurm import cpus_per_process

#: In bytes: what the jobs share, and what each adds. psg, the largest model, needs a little less.
_SHARED_MEMORY, _MEMORY_PER_JOB = 10**9, 2 * 10**9
#: A model with fewer input values per second, such as apnea or yasa, gains nothing from a GPU.
_MIN_GPU_VALUES = 50


class Totals(NamedTuple):
    """Why each night that failed has failed, by its name, and how many were done before."""

    failures: dict[str, str]
    done_before: int


class _Read(NamedTuple):
    """A night as each of the GPU's models has read it, by the model's number."""

    record: Record
    stamp: str = ""
    nights: Mapping[int, Captured[ReadNight]] = {}


def default_jobs(device: torch.device, processes: int) -> int:
    """A job for each core of one of this machine's `processes`, as far as the memory goes."""
    cores = cpus_per_process(processes)
    if device.type == "cpu":
        cores = min(cores, torch.get_num_threads())
    room = (available_memory() // processes - _SHARED_MEMORY) // _MEMORY_PER_JOB
    return max(1, min(cores, room))


def models_for_gpu(output: OutputFolder, device: torch.device) -> dict[int, Predictor]:
    """Copies on `device` of the models that gain from it, by their numbers.

    The models of `output` stay on the CPU, because the workers get them.
    """
    return {
        number: Predictor(model.checkpoint, model.settings, device, model.overrides)
        for number, model in enumerate(output.models)
        if device.type != "cpu" and model.pipeline.values_per_second >= _MIN_GPU_VALUES
    }


def score_folder(
    output: OutputFolder,
    records: Sequence[Record],
    gpu_models: Mapping[int, Predictor],
    jobs: int = 1,
) -> Totals | None:
    """Score the records, `jobs` at a time, and write the summary. A bad night stops no other.

    The processes of a distributed run share the records, and all but the first get None.
    """
    check_summary(output.folder)
    with contextlib.ExitStack() as stack:
        if distributed.is_first():
            stack.enter_context(claimed(output.folder, wait=True))
        distributed.broadcast(None)  # the others wait for that
        failures: dict[str, str] = {}
        process_records = distributed.scatter(records)
        try:
            done_before = _score_each(output, process_records, gpu_models, jobs, failures)
        except BaseException:  # it was stopped, or the disk is full
            with contextlib.suppress(OSError):
                write_summary(output.folder, failures)
            raise
        by_process = distributed.gather(Totals(failures, done_before))
        if not distributed.leave():
            return None
        failures = {name: why for totals in by_process for name, why in totals.failures.items()}
        write_summary(output.folder, failures)
        return Totals(failures, sum(totals.done_before for totals in by_process))


def _score_each(
    output: OutputFolder,
    records: Sequence[Record],
    gpu_models: Mapping[int, Predictor],
    jobs: int,
    failures: dict[str, str],
) -> int:
    """Adds the reason for each failure to `failures`. Returns how many records were done before."""
    summary = CurrentSummary(output.folder)
    done_before = 0
    shown_mappings = []
    with _scoring(output, records, gpu_models, min(jobs, len(records))) as results:
        for record in progress(records, "Scoring"):
            result = next(results)
            if isinstance(result, InputError):
                say(f"error: {result}")
                failures[record.name] = f"{Path(result.source).name}: {result.cause}"
            elif result is None:
                done_before += 1
            else:
                summary.update(failures)
                if result not in shown_mappings:
                    shown_mappings.append(result)
                    channels = ", ".join(f"{name} <- {origin}" for name, origin in result.items())
                    say(f"Channels of {record.name}: {channels}")
    return done_before


@contextlib.contextmanager
def _scoring(
    output: OutputFolder, records: Sequence[Record], gpu_models: Mapping[int, Predictor], jobs: int
) -> Iterator[Iterator[dict[str, str] | InputError | None]]:
    """Start the workers. Gives what `_score` says of each record, in their order."""
    writers = jobs if jobs > 1 else 0
    readers = (writers + 1) // 2 if gpu_models else 0
    threads = 1 if gpu_models else max(1, torch.get_num_threads() // max(jobs, 1))
    read = partial(_read, output, list(gpu_models), decode=readers > 0)
    paths = [record.path for record in records]
    with (
        reporting_killed(paths, "Run the command again with fewer --jobs."),
        map_in_workers(read, records, readers) as read_nights,
    ):
        ready = (_run_on_gpu(gpu_models, night, output.explains) for night in read_nights)
        with map_in_workers(partial(_score, output), ready, writers, threads=threads) as results:
            yield results


def _read(output: OutputFolder, numbers: Sequence[int], record: Record, *, decode: bool) -> _Read:
    """Read a night for the models with these `numbers`, unless it is done or will be refused."""
    if not numbers:
        return _Read(record)
    try:
        with warnings.catch_warnings(action="ignore"):  # `_score` gives these warnings and errors
            recording = read_recording(record.path)
            if not output.is_due(record, recording):
                return _Read(record)
            stamp = stamp_of(recording)
    except (InputError, OSError):
        return _Read(record)
    read = partial(read_night, recording=recording, decode=decode)
    return _Read(record, stamp, {k: Captured.of(read, output.models[k]) for k in numbers})


def _run_on_gpu(
    models: Mapping[int, Predictor], read: _Read, explain: bool
) -> tuple[Record, Ready]:
    def findings(number: int) -> Findings:
        try:
            return score_night(models[number], read.nights[number].replay(), explain=explain)
        except torch.OutOfMemoryError:
            cause = "does not fit into the GPU's memory. Score it with trainer=cpu."
            raise InputError(read.record.path, cause) from None

    return read.record, Ready(read.stamp, {k: Captured.of(findings, k) for k in read.nights})


def _score(output: OutputFolder, night: tuple[Record, Ready]) -> dict[str, str] | InputError | None:
    """Where a night's channels were found, or why it failed. None if it was done before."""
    try:
        return output.score(*night)
    except InputError as error:
        return error
