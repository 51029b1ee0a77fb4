"""Starting one process a device, where torchrun or SLURM has not."""

import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

_JOB, _PARENT = "SOMNOTORCH_JOB", "SOMNOTORCH_PARENT"


def handed_config() -> dict[str, Any] | None:
    """The config that `launch` handed to this process, if it started it."""
    return yaml.safe_load(Path(os.environ[_JOB]).read_bytes()) if _JOB in os.environ else None


def launch(
    command: str, task: Callable[[dict[str, Any]], dict], config: dict[str, Any]
) -> dict | None:
    """Run `task` here, or in as many processes as ``trainer.devices`` asks for.

    Returns its metrics in one process, and None in the others.
    """
    from somnotorch import distributed
    from somnotorch.training.trainer import processes_to_start, session

    if count := processes_to_start(config["trainer"]):
        with tempfile.TemporaryDirectory() as scratch:
            job = Path(scratch, "job.yaml")
            job.write_text(yaml.safe_dump(config, sort_keys=False))
            start_processes([command], count, {_JOB: str(job)})
            result = job.with_name("result.yaml")
            return yaml.safe_load(result.read_bytes()) if result.exists() else None
    with session():
        metrics = task(config)
        first = distributed.leave()
    if first and _JOB in os.environ:
        Path(os.environ[_JOB]).with_name("result.yaml").write_text(
            yaml.safe_dump(metrics, sort_keys=False)
        )
    return metrics if first and _JOB not in os.environ else None


def usable_cpus() -> int:
    """Those that this process may run on, which a scheduler makes fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def start_processes(arguments: list[str], count: int, environment: dict[str, str]) -> None:
    """Run ``somnotorch`` `count` times. If one fails, or this one is stopped, all are stopped."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    shared["OMP_NUM_THREADS"] = str(max(1, usable_cpus() // count))
    shared |= os.environ | environment | {_PARENT: str(os.getpid())}
    shared["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))  # a user's classes are there
    command = [sys.executable, "-m", "somnotorch", *arguments]
    children: list[subprocess.Popen[bytes]] = []
    try:
        children.extend(
            subprocess.Popen(command, env=shared | {"LOCAL_RANK": str(i)}) for i in range(count)
        )
        while any(statuses := [child.poll() for child in children]) or None in statuses:
            if any(statuses):
                raise SystemExit(1)  # the process has said why
            time.sleep(0.1)
    finally:
        for child in children:
            child.kill()  # every file is written atomically, so there is nothing to wait for
            child.wait()


def is_child() -> bool:
    return _PARENT in os.environ


def follow_parent() -> None:
    """End a process that `start_processes` started, if its parent is killed outright."""

    def follow() -> None:
        while os.getppid() == int(os.environ[_PARENT]):
            time.sleep(0.5)
        os._exit(1)

    if is_child() and os.name == "posix":
        threading.Thread(target=follow, daemon=True).start()
