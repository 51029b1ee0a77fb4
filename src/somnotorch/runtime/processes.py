"""Starting one process for each device, where torchrun or SLURM has not."""

import os
import socket
import subprocess
import sys
import threading
import time

_PARENT = "SOMNOTORCH_PARENT"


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
        for rank in range(count):
            children.append(subprocess.Popen(command, env=shared | {"LOCAL_RANK": str(rank)}))
        _wait_for(children)
    finally:
        for child in children:
            child.kill()  # every file is written atomically, so there is nothing to wait for
            child.wait()


def _wait_for(children: list[subprocess.Popen[bytes]]) -> None:
    """Return when all have succeeded, and exit as soon as one has failed."""
    while True:
        statuses = [child.poll() for child in children]
        if any(statuses):
            raise SystemExit(1)  # the process has said why
        if None not in statuses:
            return
        time.sleep(0.1)


def is_child() -> bool:
    return _PARENT in os.environ


def follow_parent() -> None:
    """End a process that `start_processes` started, if its parent is killed outright."""
    if is_child() and os.name == "posix":
        end_with(int(os.environ[_PARENT]))


def end_with(parent: int) -> None:
    """End this process soon after the process `parent`, which has started it."""

    def follow() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
