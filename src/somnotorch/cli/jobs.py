"""What a sweep or a search does for its jobs: a folder and a GPU for each, and going on."""

import contextlib
import itertools
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, read_write

from somnotorch.config.compose import checked
from somnotorch.errors import DataError, InputError
from somnotorch.runtime.files import claimed
from somnotorch.runtime.progress import say

_GPUS = "CUDA_VISIBLE_DEVICES"


def is_in_sweep() -> bool:
    return HydraConfig.initialized() and HydraConfig.get().mode == RunMode.MULTIRUN


def is_search(sweeper: Any) -> bool:
    """Whether a sweeper chooses its jobs by their results."""
    return not str(sweeper.get("_target_")).endswith(".BasicSweeper")


def make_search_last(hydra: DictConfig) -> None:
    """Let Optuna go on after a trial that fails, and ask for the same trials if it is repeated."""
    sweeper = hydra.sweeper
    typed = [override.partition("=")[0] for override in hydra.overrides.hydra]
    with read_write(sweeper):
        if sweeper.get("max_failure_rate") == 0 and "hydra.sweeper.max_failure_rate" not in typed:
            sweeper.max_failure_rate = 1.0
        sampler = sweeper.get("sampler") or {}
        if "seed" in sampler and sampler["seed"] is None and not sweeper.get("storage"):
            sampler["seed"] = zlib.crc32(os.fsencode(Path(hydra.sweep.dir).name))


class Job:
    """A class and not a closure, because launchers send it to other processes."""

    def __init__(self, name: str, task: Callable[[dict[str, Any]], Any]) -> None:
        self.name, self.task = name, task
        self.gpus = os.environ.get(_GPUS)
        self.__wrapped__ = task  # where Hydra looks for the job's name

    def __call__(self, config: DictConfig) -> Any:
        if os.environ.get("SUBMITIT_EXECUTOR") == "local":  # which hides the GPUs from its jobs
            os.environ.pop(_GPUS, None)
            os.environ.update({} if self.gpus is None else {_GPUS: self.gpus})
        if not is_in_sweep():
            return self.task(checked(config, self.name))
        running = HydraConfig.get()
        job = f"Job {running.job.num}"
        say(f"{job}: {' '.join(running.overrides.task)}")
        try:
            values = checked(config, self.name)
            output = output_of(running)
            shares_machine = any(word in str(running.launcher) for word in ("Joblib", "Local"))
            locks = output.parents[1] / ".gpus" if shares_machine else None
            with own_gpus(values["trainer"], locks) as trainer:
                return self.task(values | {"output": str(output), "trainer": trainer})
        except InputError as error:  # Hydra goes on, and in the end raises only the first
            say(f"{job} has failed. {error}")
            raise


def output_of(running: Any) -> Path:
    """A search that keeps its study goes on with new trials, though it counts from 0 again."""
    job = Path(running.runtime.output_dir).absolute()
    if not (running.sweeper.get("storage") and job.name.isdigit()):
        return job / "run"
    number = int(job.name)
    while True:
        with contextlib.suppress(FileExistsError):
            (output := job.with_name(str(number)) / "run").mkdir(parents=True)
            return output
        number += 1


@contextlib.contextmanager
def own_gpus(trainer: Mapping[str, Any], locks: Path | None) -> Iterator[dict[str, Any]]:
    """The `trainer`'s settings, with GPUs that no other job with the same `locks` has meanwhile.

    Only when all are taken does a GPU get a second job. GPUs that the user has listed stay.
    """
    import torch

    wanted, on_gpu = trainer["devices"], trainer["accelerator"] in ("auto", "gpu", "cuda")
    count = torch.cuda.device_count() if locks and on_gpu else 0
    if locks is None or not (isinstance(wanted, int) and 0 < wanted < count):
        yield dict(trainer)
        return
    with contextlib.ExitStack() as stack:
        for turn, first in _places(count, wanted):
            with contextlib.suppress(DataError):  # another job has it
                stack.enter_context(claimed(locks / f"{first}+{wanted}.{turn}"))
                break
        yield {**trainer, "devices": list(range(first, first + wanted))}


def _places(count: int, wanted: int) -> Iterator[tuple[int, int]]:
    """For each turn through the GPUs, the first of each group of as many as are `wanted`."""
    for turn in itertools.count():
        for first in range(0, count - wanted + 1, wanted):
            yield turn, first
