"""Running under SLURM: which layouts of tasks and GPUs work, and requeueing."""

import os

from lightning_fabric.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
)

from somnotorch.errors import ConfigError, counted
from somnotorch.runtime.processes import usable_cpus


def _is_job() -> bool:
    """As in Lightning, torchrun takes precedence, and a job named bash is taken for a terminal."""
    is_terminal = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    has_job = {"SLURM_JOB_ID", "SLURM_NTASKS"} & set(os.environ)
    return bool(has_job) and not is_terminal and "TORCHELASTIC_RUN_ID" not in os.environ


def _started() -> int:
    """The tasks that run this command. A batch script is one, whatever it has asked for."""
    in_step = any(name.startswith(("SLURM_STEP", "SLURM_SRUN")) for name in os.environ)
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1")
    return int(tasks) if in_step or int(os.environ.get("SLURM_PROCID", 0)) else 1


def environment() -> list[ClusterEnvironment]:
    """How Lightning is to find the processes. It must not requeue, for it saves a stray file."""
    if not _is_job():
        return []
    return [_Tasks(auto_requeue=False) if _started() > 1 else LightningEnvironment()]


def cpus_per_process(processes: int) -> int:
    """The cores that belong to each of the `processes` on this machine.

    ``srun`` binds each of its tasks to its own cores, so those must not be divided again.
    """
    if not _is_job() or _started() == 1:
        return max(1, usable_cpus() // processes)
    on_node = int(os.environ.get("SLURM_CPUS_ON_NODE", usable_cpus() * processes))
    per_task = int(os.environ.get("SLURM_CPUS_PER_TASK", on_node // processes))
    return max(1, min(usable_cpus(), per_task))


class _Tasks(SLURMEnvironment):
    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning refuses a plain ``--ntasks``, which `check_layout` can do with."""


def _lines(devices: int, nodes: int) -> str:
    return (
        f"\n  #SBATCH --nodes={nodes}\n  #SBATCH --ntasks-per-node={devices}"
        f"\n  #SBATCH --gpus-per-node={devices}\n  #SBATCH --cpus-per-task=8"
        f"\n  srun somnotorch ... trainer.devices={devices} trainer.num_nodes={nodes}"
    )


def advice() -> str:
    """What to add when Lightning does not find the devices that it was asked for."""
    if not _is_job() or _started() == 1:
        return ""
    return "\nEach task must see all its node's GPUs: use --gpus-per-node, not --gpus-per-task."


def check_layout(devices: int, nodes: int) -> None:
    """One task starts a process for each device itself. Several must be one for each device."""
    if not _is_job():
        return
    tasks, names = _started(), ("SLURM_STEP_NUM_NODES", "SLURM_NNODES", "SLURM_JOB_NUM_NODES")
    hosts = next((int(os.environ[name]) for name in names if name in os.environ), 1)
    if (tasks, nodes) == (1, 1) or (tasks, hosts) == (devices * nodes, nodes):
        return
    wanted = (max(devices, tasks // hosts), max(nodes, hosts))
    raise ConfigError(
        "trainer",
        f"SLURM runs this command as {counted(tasks, 'task')} on {counted(hosts, 'node')}, "
        f"which does not fit {counted(devices, 'device')} on each of {counted(nodes, 'node')}. "
        f"Use:{_lines(*wanted)}\nFor tasks that are separate runs, set SLURM_JOB_NAME=bash.",
    )
