"""``somnotorch train``."""

import contextlib
import tempfile
from typing import Any

from somnotorch.cli import console, parser_for, sweeping
from somnotorch.config import compose
from somnotorch.training import launch

_HELP = """\
example:
  somnotorch train experiment=night_net data=folder data.root=DIR output=RUN

config groups:
{groups}

  Choose with experiment=NAME, and add +launcher=NAME or +search=NAME to a sweep. features, logger
  and callbacks also take a list, such as 'features=[dwt,scattering]'.

other overrides:
  data.root=DIR  channels=[A,B]  seed=N  output=RUN  trainer.max_epochs=N

Hydra's flags work too: --cfg job shows every setting, --config-dir DIR adds your own
configs, and --multirun sweeps. Repeat a command to resume an unfinished run.

For completion in bash: eval "$(somnotorch train -sc install=bash)\""""


def run(arguments: list[str]) -> None:
    if {"-h", "--help"} & set(arguments):
        parser_for("train", _HELP.format(groups=sweeping.listed(compose.groups()))).print_help()
    elif config := launch.handed_config():
        _job(config)
    else:
        sweeping.run_hydra("config", arguments, _job)


def _job(config: dict[str, Any]) -> float | None:
    from somnotorch.training.train import train

    objective = str(config["objective"])
    with contextlib.ExitStack() as stack:
        if config["trainer"].get("fast_dev_run"):
            config = config | {"output": stack.enter_context(tempfile.TemporaryDirectory())}
        metrics = launch.launch("train", train, config)
    if metrics is None:
        return None
    console.show_metrics(metrics)
    return metrics.get(objective, metrics.get(f"{objective}_mean"))
