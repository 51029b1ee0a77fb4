"""What the commands say. Results go to standard output, and all else to standard error."""

import logging
import re
import sys
import textwrap
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from somnotorch.errors import InputWarning, counted

_OF_GROUPS = ("subjects", "auroc", "auprc", "step_accuracy", "index_error", "index_bias", "kappa")
_REPEATS = 3  # of one warning, over a cohort


def printable(text: object) -> str:
    """A file's labels must not steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", str(text))


def say(text: object) -> None:
    print(printable(text), file=sys.stderr)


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
        for item in body if isinstance(body, list) else [body]:
            text, mark = printable(item), "- " if isinstance(body, list) else ""
            width = len(text) + 4 if text.startswith("somnotorch ") else 100
            print(
                textwrap.fill(
                    text,
                    width,
                    initial_indent=f"  {mark}",
                    subsequent_indent="  " + " " * len(mark),
                    break_on_hyphens=False,
                )
            )


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3f}" if value == value else "-"
    return "-" if value is None else printable(value)


def show_metrics(metrics: Mapping[str, Any]) -> None:
    print(f"{metrics['experiment']} on {metrics['data']}: target {metrics['target']}, ", end="")
    print(f"protocol {metrics['protocol']}, {counted(metrics['test/subjects'], 'test subject')}")
    hidden = re.compile(r"(_low|_high|_mean|_std|_W|_R|_N\d|/subjects|/records)$")
    rows = []
    for key in (key for key in metrics if key.startswith("test/") and not hidden.search(key)):
        interval = "..".join(_cell(metrics.get(f"{key}_{end}")) for end in ("low", "high"))
        folds = " ± ".join(_cell(metrics.get(f"{key}_{end}")) for end in ("mean", "std"))
        rows.append(
            (
                key,
                metrics[key],
                interval * (f"{key}_low" in metrics),
                folds * (f"{key}_mean" in metrics),
            )
        )
    has_intervals = any(row[2] for row in rows)
    header = ("95% over subjects" * has_intervals, "over folds" * ("folds" in metrics))
    table(("figure", "value", *header), rows)
    groups = dict.fromkeys(
        key.rpartition("/test/")[0]
        for key in metrics
        if key.startswith(("cohort_", "only_", "subject_"))
    )
    if groups := [group for group in groups if group]:  # type: ignore[assignment]
        names = [n for n in _OF_GROUPS if any(f"{group}/test/{n}" in metrics for group in groups)]
        print()
        table(
            ("tested on", *names),
            [(g, *(metrics.get(f"{g}/test/{n}") for n in names)) for g in groups],
        )
    if not has_intervals:
        print("Note: there is no interval, because that takes ten test subjects.")
    if "resolution" in metrics:
        print(f"Note: events are counted by coarse labels ({metrics['resolution']}).")
    if "warning" in metrics:
        print(f"Note: {metrics['warning']}.")
    if metrics["simulated"]:
        print("Note: simulated data shows that the code works, not that a method does.")
