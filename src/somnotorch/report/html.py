"""HTML in which users' text stays text."""

import html
import math
from collections.abc import Iterable, Sequence

import numpy as np


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(tag: str, cells: Sequence[object]) -> str:
        return (
            "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"
        )

    head = row("th", header) if header else ""
    return f"<table>{head}{''.join(row('td', cells) for cells in rows)}</table>"


def number(value: float, digits: int = 3) -> str:
    return f"{value:.{digits}f}" if math.isfinite(value) else "–"


def plain_page(title: str, body: str) -> str:
    """A whole page around `body`, which is HTML."""
    style = (
        "body{font:14px system-ui;margin:24px}table{border-collapse:collapse;margin-bottom:16px}"
        "td,th{padding:3px 14px 3px 0;text-align:left;vertical-align:top;"
        "border-bottom:1px solid #ddd}img{max-width:100%}svg{margin:0 12px 12px 0}"
    )
    title = html.escape(title)
    head = f'<meta charset="utf-8"><title>{title}</title><style>{style}</style>'
    return f"<!doctype html>{head}<h1>{title}</h1>{body}"


def confusion_table(matrix: np.ndarray, classes: Sequence[str], rows: str, columns: str) -> str:
    """Each cell has its count, and its share of the row."""
    lines = []
    for name, counts in zip(classes, matrix.astype(int), strict=True):
        cells = [f"{count} ({count / counts.sum():.0%})" if count else "0" for count in counts]
        lines.append([name, *cells])
    return table([f"{rows} ↓, {columns} →", *classes], lines)
