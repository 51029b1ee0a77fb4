"""What the commands say. Results go to standard output, and all else to standard error."""

import logging
import re
import textwrap
import threading
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from somnotorch.errors import InputWarning, counted
from somnotorch.runtime.progress import printable, say

_OF_GROUPS = ("subjects", "auroc", "auprc", "step_accuracy", "index_error", "index_bias", "kappa")
#: The endings of the keys that get no row of their own.
_DETAIL = re.compile(r"(_low|_high|_mean|_std|_W|_R|_N\d|/subjects|/records)$")
_EPOCHS_SHOWN = 20
_REPEATS = 3  # of one warning, over a cohort


def error(text: object) -> None:
    say(f"error: {text}")


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def reporting() -> Iterator[None]:
    """Show the log, and each warning as one line; of many alike, a few and then their number."""
    kinds, shown = Counter[str](), set()

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) in shown:
            return
        shown.add(str(message))
        kind = re.sub(r"\d+(\.\d+)?", "N", getattr(message, "cause", str(message)))
        kinds[kind] += 1
        if kinds[kind] <= _REPEATS:
            say(f"warning: {message}")

    def show_thread_failure(failure: threading.ExceptHookArgs) -> None:
        # TensorBoard writes on a thread, and raises the same error in ours when it is next called.
        if not isinstance(failure.exc_value, OSError):
            usual_hook(failure)

    usual_hook, threading.excepthook = threading.excepthook, show_thread_failure
    log, handler = logging.getLogger("somnotorch"), _Handler()
    before = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = show
            yield
    finally:
        threading.excepthook = usual_hook
        log.removeHandler(handler)
        log.setLevel(before[0])
        log.propagate = before[1]
        for kind, count in kinds.items():
            if count > _REPEATS:
                say(f"warning: {count - _REPEATS} more like this: {kind}")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [[_cell(value) for value in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )


def card(sections: Mapping[str, Any]) -> None:
    """Headings, each with a text or a list. A command stays on one line, to be copied."""
    for heading, body in sections.items():
        print(heading)
        if isinstance(body, list):
            for item in body:
                print(_wrapped(item, bullet="- "))
        else:
            print(_wrapped(body, bullet=""))


def _wrapped(item: object, bullet: str) -> str:
    text = printable(item)
    if text.startswith("somnotorch "):
        return f"  {bullet}{text}"
    first, rest = f"  {bullet}", " " * (2 + len(bullet))
    return textwrap.fill(
        text, 100, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False
    )


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3f}" if value == value else "-"
    return "-" if value is None else printable(value)


def show_metrics(metrics: Mapping[str, Any]) -> None:
    """Print the flat keys of a ``metrics.json`` as tables, with what limits their worth."""
    print(f"{metrics['experiment']} on {metrics['data']}: target {metrics['target']}, ", end="")
    print(f"protocol {metrics['protocol']}, {counted(metrics['test/subjects'], 'test subject')}")
    shown = [key for key in metrics if key.startswith("test/") and not _DETAIL.search(key)]
    intervals = [_pair(metrics, f"{key}_low", "..", f"{key}_high") for key in shown]
    spreads = [_pair(metrics, f"{key}_mean", " ± ", f"{key}_std") for key in shown]
    header = ["metric", "value", "95% over subjects" if any(intervals) else ""]
    header.append("over folds" if "folds" in metrics else "")
    columns = [shown, [metrics[key] for key in shown], intervals, spreads]
    if any(key.startswith("parent/") for key in metrics):
        header.insert(2, "parent")
        columns.insert(2, [metrics.get(f"parent/{key}") for key in shown])
    table(header, zip(*columns, strict=True))
    _show_groups(metrics)
    _show_kept_epochs(metrics)
    if not any(intervals):
        print("Note: there is no interval, because that takes ten test subjects.")
    _show_notes(metrics)


def _show_notes(metrics: Mapping[str, Any]) -> None:
    if "resolution" in metrics:
        print(f"Note: events are counted by coarse labels ({metrics['resolution']}).")
    if "warning" in metrics:
        print(f"Note: {metrics['warning']}.")
    if metrics["simulated"]:
        print("Note: simulated data shows that the code works, not that a method does.")


def _show_kept_epochs(metrics: Mapping[str, Any]) -> None:
    epochs = [str(value) for key, value in metrics.items() if key.endswith("kept_epoch")]
    if not epochs:
        return
    what = "the average of the weights up to epoch" if metrics.get("averaged") else "epoch"
    who = "The model keeps" if len(epochs) == 1 else f"The {len(epochs)} models keep"
    more = ["..."] if len(epochs) > _EPOCHS_SHOWN else []
    print(f"{who} {what} {', '.join(epochs[:_EPOCHS_SHOWN] + more)}.")


def _pair(metrics: Mapping[str, Any], first: str, between: str, second: str) -> str:
    return f"{_cell(metrics[first])}{between}{_cell(metrics[second])}" if first in metrics else ""


def _show_groups(metrics: Mapping[str, Any]) -> None:
    """A row for each cohort, subset of the channels, or subject that has metrics of its own."""
    groups: dict[str, dict[str, Any]] = {}
    for key, value in metrics.items():
        group, _, name = key.rpartition("/test/")
        if group.startswith(("cohort_", "only_", "subject_")):
            groups.setdefault(group, {})[name] = value
    if groups:
        names = [
            name
            for name in _OF_GROUPS
            if any(name in group_metrics for group_metrics in groups.values())
        ]
        print()
        table(
            ("tested on", *names),
            [(g, *map(group_metrics.get, names)) for g, group_metrics in groups.items()],
        )
