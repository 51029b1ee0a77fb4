"""``somnotorch analyse``."""

import importlib
from pathlib import Path

from somnotorch.cli import parser_for
from somnotorch.config import composing
from somnotorch.files import new_folder

_HELP = """\
example:
  somnotorch analyse drowsiness data=slpdb data.root=DIR output=OUT

Overrides are those of train. Tables are written as CSV, and figures as PNG."""


def run(arguments: list[str]) -> None:
    parser = parser_for("analyse", _HELP)
    parser.add_argument("paper", choices=["drowsiness", "sleep_index", "sleeptight"])
    parser.add_argument("overrides", nargs="*", metavar="OVERRIDES")
    given = parser.parse_args(arguments)
    paper = importlib.import_module(f"somnotorch.analyses.{given.paper}")
    config = composing.compose("config", [*paper.OVERRIDES, *given.overrides])

    from somnotorch.devices import exact
    from somnotorch.training import folder, sources
    from somnotorch.training.plan import planned
    from somnotorch.training.trainer import join_processes, session

    records = sources.scored_records(config["data"])
    path = (
        new_folder(Path(config["output"]).expanduser())
        if config["output"]
        else folder.fresh_path(given.paper)
    )
    with session(), planned(config, records, exact(join_processes(config["trainer"]))) as plan:
        origin = plan.origin
        note = (
            f"{origin['data']}{' (simulated)' * origin['simulated']}, protocol {origin['protocol']}"
        )
        paper.analyse(
            plan,
            path,
            note + " (optimistic: windows overlap)" * (origin["protocol"] == "random_windows"),
        )
    folder.write_config(path, config)
    print(f"Wrote to {path}: {', '.join(sorted(file.name for file in path.iterdir()))}")
