"""``somnotorch train``."""

from typing import Any

from somnotorch.cli import console, parser_for, sweeping
from somnotorch.config import composing
from somnotorch.training import launch

_HELP = """\
example:
  somnotorch train experiment=night_net data=folder data.root=DIR output=RUN

overrides:
  experiment=  {experiment}
  data=        {data}
  split=       {split}
  data.root=DIR  channels=[A,B]  seed=N  output=RUN  trainer.max_epochs=N

Hydra's flags work too: --cfg job shows every setting, --config-dir DIR adds your own
configs, and --multirun sweeps. The same command again resumes an unfinished run."""


def run(arguments: list[str]) -> None:
    if {"-h", "--help"} & set(arguments):
        groups = {group: composing.choices(group) for group in ("experiment", "data", "split")}
        parser_for("train", _HELP.format(**groups)).print_help()
    elif config := launch.handed_config():
        _job(config)
    else:
        sweeping.run_hydra("config", arguments, _job)


def _job(config: dict[str, Any]) -> float | None:
    from somnotorch.training.run import train

    objective = str(config["objective"])
    if (metrics := launch.launch("train", train, config)) is None:
        return None
    console.show_metrics(metrics)
    return metrics.get(objective, metrics.get(f"{objective}_mean"))
