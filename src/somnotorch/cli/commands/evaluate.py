"""``somnotorch evaluate``."""

from typing import Any

from somnotorch.cli import console, parser_for, sweeping
from somnotorch.training import launch

_HELP = """\
example:
  somnotorch evaluate checkpoint=RUN/best.ckpt data=folder data.root=DIR output=OUT

config groups:
{groups}

other overrides:
  subset=all|train|val|test  which nights; by default the test split of records.csv, or all
  channels=[A,B]             the channels to use in place of the model's own
  trust=true                 let the checkpoint build classes from outside somnotorch"""


def run(arguments: list[str]) -> None:
    if {"-h", "--help"} & set(arguments):
        groups = sweeping.listed(["callbacks", "data", "launcher", "trainer"])
        parser_for("evaluate", _HELP.format(groups=groups)).print_help()
    elif config := launch.handed_config():
        _job(config)
    else:
        sweeping.run_hydra(
            "evaluate", ["trust=true" if a == "--trust" else a for a in arguments], _job
        )


def _job(config: dict[str, Any]) -> None:
    from somnotorch.training.evaluate import evaluate

    if (metrics := launch.launch("evaluate", evaluate, config)) is not None:
        console.show_metrics(metrics)
