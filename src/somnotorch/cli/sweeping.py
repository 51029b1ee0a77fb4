"""Hydra's command line: its flags, and sweeps."""

import argparse
import contextlib
import logging
import os
import re
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from somnotorch.cli import console
from somnotorch.cli.jobs import Job, make_search_last
from somnotorch.config.compose import CONF, choices, explained, literal
from somnotorch.errors import DataError


def run_hydra(name: str, arguments: list[str], task: Callable[[dict[str, Any]], Any]) -> None:
    """Run `task` on the config `name` with these overrides, once or as a sweep."""
    sweep = bool({"-m", "--multirun"} & set(arguments))
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    flags, overrides = _flags_first(arguments)
    # Hydra has no public way to sweep but through sys.argv.
    sys.argv = [argv[0], *(literal(argument, sweep=sweep) for argument in overrides), *flags]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # or Hydra prints the error itself, with a traceback
    SweepFolder.latest = None
    try:
        with _lazy_help_allowed(), _logging_kept():
            hydra.main(str(CONF), name, version_base="1.3")(Job(name, task))()
    except (HydraException, OmegaConfBaseException) as error:
        raise explained(error, name) from error
    except ValueError as error:
        if "No trials are completed" not in str(error):  # Optuna has no error of its own for this
            raise
        cause = "has no trial that has succeeded. The reasons are above."
        raise DataError(SweepFolder.latest, cause) from error
    finally:
        sys.argv = argv
        if full_error is None:
            del os.environ["HYDRA_FULL_ERROR"]
        if SweepFolder.latest is not None:  # a job that has failed must not hide the others
            _show_sweep(SweepFolder.latest)


class SweepFolder(Callback):
    """Notes where Hydra puts a sweep, which it tells only to its callbacks. Sets a search up."""

    latest: ClassVar[Path | None] = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepFolder.latest = Path(config.hydra.sweep.dir)
        make_search_last(config.hydra)


def _show_sweep(folder: Path) -> None:
    from somnotorch.report.settings_table import SettingsTable
    from somnotorch.runs import sweep
    from somnotorch.runs.compared import runs_of

    if jobs := sweep.finished_jobs(folder):
        print(console.printable(f"\nThe sweep is in {folder}"))
        if unfinished := ", ".join(sweep.unfinished_jobs(folder)):
            print(f"These jobs have not finished, and are left out: {unfinished}")
        console.table(*SettingsTable.of(runs_of(jobs)).readable())


def listed(groups: Sequence[str]) -> str:
    """Each config group with its choices, for ``--help``."""
    indent = " " * 15
    lines = [f"  {group + '=':13}{choices(group)}" for group in groups]
    return "\n".join(textwrap.fill(line, 100, subsequent_indent=indent) for line in lines)


@contextlib.contextmanager
def _logging_kept() -> Iterator[None]:
    """For ``--info``, Hydra sends all logs to the standard output, and does not undo that."""
    root = logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    try:
        yield
    finally:
        root.setLevel(level)
        root.handlers[:] = handlers


@contextlib.contextmanager
def _lazy_help_allowed() -> Iterator[None]:
    """From Python 3.14 argparse expands each help at once, and one of Hydra's is no string.

    Hydra builds and runs its parser in one call, so the method itself is replaced meanwhile.
    """
    add = argparse.ArgumentParser.add_argument

    def add_with_text(parser: argparse.ArgumentParser, *names: str, **options: Any) -> Any:
        if not isinstance(options.get("help"), str | None):
            options["help"] = "install or uninstall shell completion"
        return add(parser, *names, **options)

    argparse.ArgumentParser.add_argument = add_with_text  # type: ignore[assignment, method-assign]
    try:
        yield
    finally:
        argparse.ArgumentParser.add_argument = add  # type: ignore[method-assign]


def split_overrides(arguments: list[str]) -> tuple[list[Path], list[str]]:
    """Tell files from overrides. What exists is a file, whatever is in its name."""
    overrides = [
        a for a in arguments if re.match(r"[+~]*[a-z][\w.-]*=", a) and not os.path.lexists(a)
    ]
    return [Path(argument) for argument in arguments if argument not in overrides], overrides


def _flags_first(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Hydra wants its overrides in one piece, with no flag between them."""
    flags: list[str] = []
    overrides: list[str] = []
    valued = ("--config-dir", "-cd", "--config-name", "-cn", "--config-path", "-cp", "--cfg", "-c")
    for before, argument in zip(["", *arguments], arguments, strict=False):
        is_value = before in (*valued, "--package", "-p")
        is_value |= before == "--info" and "=" not in argument
        if argument.startswith("-") or is_value:
            flags.append(argument)
        else:
            overrides.append(argument)
    return flags, overrides
