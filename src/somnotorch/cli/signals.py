"""What a command does when a scheduler signals it."""

import contextlib
import os
import signal
import subprocess
import threading
from collections.abc import Iterator
from typing import Any

from somnotorch.cli import console
from somnotorch.runtime.processes import follow_parent, is_child


class Terminated(BaseException):
    """SIGTERM, raised so that child processes are stopped and scratch files removed."""


def _terminate(*_: Any) -> None:
    if os.getpid() != _main:  # a loader's worker has inherited this handler
        os._exit(128 + signal.SIGTERM)
    raise Terminated


def _requeue(*_: Any) -> None:
    """SLURM warns of the time limit. Once requeued, the job resumes from its ``last.ckpt``."""
    if os.getpid() != _main or is_child() or os.environ.get("SLURM_PROCID", "0") != "0":
        return
    job = os.environ["SLURM_JOB_ID"]
    if {"SLURM_ARRAY_JOB_ID", "SLURM_ARRAY_TASK_ID"} <= set(os.environ):
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
        console.say(f"Job {job} is requeued.")
    except (OSError, subprocess.CalledProcessError) as error:
        console.say(f"warning: job {job} cannot be requeued ({error}). Submit it again.")


_main = os.getpid()


@contextlib.contextmanager
def handled() -> Iterator[None]:
    global _main
    _main = os.getpid()
    follow_parent()
    handlers = {signal.SIGTERM: _terminate}
    if "SLURM_JOB_ID" in os.environ and hasattr(signal, "SIGUSR1"):
        handlers[signal.SIGUSR1] = _requeue
    if threading.current_thread() is not threading.main_thread():
        handlers = {}  # Python allows them only there
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
