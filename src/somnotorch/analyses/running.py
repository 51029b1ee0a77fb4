"""Running a paper's analysis on the nights that a config names."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from somnotorch.analyses import progress
from somnotorch.analyses.results import Results
from somnotorch.datasets.record import Record
from somnotorch.runtime.devices import float64_device
from somnotorch.runtime.errors import require
from somnotorch.runtime.locks import claimed
from somnotorch.training import folder, sources
from somnotorch.training.plan import Plan, planned
from somnotorch.training.trainer import join_processes, session

#: The choices that a paper's tables go through themselves.
_VARIED = {"drowsiness": ("features", "features.parts"), "distance_cnn": ("features", "model")}


def check_overrides(paper: str, overrides: Sequence[str]) -> None:
    for key in (override.lstrip("+").partition("=")[0] for override in overrides):
        require(key not in _VARIED.get(paper, ()), key, "cannot be chosen: the tables have each.")


def run_analysis(
    paper: ModuleType, config: Mapping[str, Any], given: Sequence[Record] | None = None
) -> tuple[Path, Results]:
    """Returns the folder with its tables and plots, and its main results."""
    records = sources.scored_records(config["data"], given)
    name = paper.__name__.rpartition(".")[2]
    path = Path(config["output"]).expanduser() if config["output"] else folder.fresh_path(name)
    with claimed(path), session():
        progress.claim(path, config, records)
        device = float64_device(join_processes(config["trainer"]))
        with planned(config, records, device) as plan:
            results = paper.analyse(plan, path, _note(plan))
            progress.finish(path, config)
    return path, results or {}


def _note(plan: Plan) -> str:
    """What every plot says of its data and its protocol."""
    note = plan.origin["data"]
    if plan.origin["simulated"]:
        note += " (simulated)"
    note += f", protocol {plan.split.name}"
    if plan.split.name == "random_windows":
        note += " (optimistic: windows overlap)"
    if plan.is_transductive:
        note += ", transductive"
    return note
