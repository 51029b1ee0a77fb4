"""Running a command's work in this process, or in one new process for each device."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from somnotorch.runtime.processes import start_processes

#: The environment variable that names the file with a started process's config.
_JOB = "SOMNOTORCH_JOB"
_RESULT = "result.yaml"


def handed_config() -> dict[str, Any] | None:
    """The config that `launch` handed to this process, if it started it."""
    return yaml.safe_load(Path(os.environ[_JOB]).read_bytes()) if _JOB in os.environ else None


def launch(
    command: str, task: Callable[[dict[str, Any]], dict], config: dict[str, Any]
) -> dict | None:
    """Run `task` here, or in as many processes as ``trainer.devices`` asks for.

    Returns its metrics in one process, and None in the others.
    """
    from somnotorch.runtime import distributed
    from somnotorch.training.trainer import processes_to_start, session

    if count := processes_to_start(config["trainer"]):
        return _in_new_processes(command, config, count)
    with session():
        metrics = task(config)
        was_first = distributed.leave()
    if not was_first:
        return None
    if _JOB in os.environ:  # the process that started this one reports the metrics
        result = Path(os.environ[_JOB]).with_name(_RESULT)
        result.write_text(yaml.safe_dump(metrics, sort_keys=False))
        return None
    return metrics


def _in_new_processes(command: str, config: dict[str, Any], count: int) -> dict | None:
    with tempfile.TemporaryDirectory() as scratch:
        job = Path(scratch, "job.yaml")
        job.write_text(yaml.safe_dump(config, sort_keys=False))
        start_processes([command], count, {_JOB: str(job)})
        result = job.with_name(_RESULT)
        return yaml.safe_load(result.read_bytes()) if result.exists() else None
