"""Small charts as SVG text. A run draws a dozen, which matplotlib would take seconds for."""

import html
import math
from collections.abc import Sequence

import numpy as np

from somnotorch.plots.markup import table

_SIDE, _LEFT, _TOP, _BELOW = 240, 52, 24, 40  # pixels
_BLUE, _GREY = "#0072B2", "#777"
_Range = tuple[float, float]


class Chart:
    """Square axes. Add lines and points, and take the result with ``str``."""

    def __init__(self, title: str, x_label: str, y_label: str, x: _Range, y: _Range) -> None:
        self._x, self._y = x, y
        self._title = title
        middle = _SIDE / 2
        turned = f'transform="rotate(-90 12 {_TOP + middle})"'
        self._shapes = [
            f'<rect x="{_LEFT}" y="{_TOP}" width="{_SIDE}" height="{_SIDE}" '
            'fill="none" stroke="#ccc"/>',
            _text(_LEFT + middle, 14, title, 'font-weight="bold"'),
            _text(_LEFT + middle, _TOP + _SIDE + 32, x_label),
            _text(12, _TOP + middle, y_label, turned),
        ]
        for tick in _ticks(*x):
            self._shapes.append(_text(self._place(tick, 0)[0], _TOP + _SIDE + 15, f"{tick:g}"))
        for tick in _ticks(*y):
            self._shapes.append(_text(_LEFT - 16, self._place(0, tick)[1] + 4, f"{tick:g}"))

    def _place(self, x: float, y: float) -> tuple[float, float]:
        across = (x - self._x[0]) / (self._x[1] - self._x[0])
        up = (y - self._y[0]) / (self._y[1] - self._y[0])
        return round(_LEFT + _SIDE * across, 1), round(_TOP + _SIDE * (1 - up), 1)

    def line(self, xs: Sequence[float], ys: Sequence[float], *, is_guide: bool = False) -> "Chart":
        places = dict.fromkeys(self._place(x, y) for x, y in zip(xs, ys, strict=True))
        points = " ".join(f"{x},{y}" for x, y in places)
        style = (
            f'stroke="{_GREY}" stroke-dasharray="4 4"'
            if is_guide
            else f'stroke="{_BLUE}" stroke-width="2"'
        )
        self._shapes.append(f'<polyline points="{points}" fill="none" {style}/>')
        return self

    def points(self, xs: Sequence[float], ys: Sequence[float], names: Sequence[str]) -> "Chart":
        """A point's name shows under the mouse."""
        for x, y, name in zip(xs, ys, names, strict=True):
            left, top = self._place(x, y)
            circle = f'<circle cx="{left}" cy="{top}" r="3.5" fill="{_BLUE}" fill-opacity="0.7">'
            self._shapes.append(f"{circle}<title>{html.escape(name)}</title></circle>")
        return self

    def __str__(self) -> str:
        size = f'width="{_LEFT + _SIDE + 12}" height="{_TOP + _SIDE + _BELOW}"'
        label = f'role="img" aria-label="{html.escape(self._title)}"'
        return f'<svg {size} {label} font-size="11">{"".join(self._shapes)}</svg>'


def _text(x: float, y: float, text: str, more: str = "") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="middle" {more}>{html.escape(text)}</text>'


def _ticks(low: float, high: float) -> list[float]:
    """At most seven round values."""
    unit = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(unit * size for size in (1, 2, 5, 10) if (high - low) / (unit * size) <= 6)
    numbers = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
    return [round(number * step, 10) for number in numbers]


def confusion_table(matrix: np.ndarray, classes: Sequence[str], rows: str, columns: str) -> str:
    """Each cell has its count, and its share of the row."""
    lines = []
    for name, counts in zip(classes, matrix.astype(int), strict=True):
        cells = [f"{count} ({count / counts.sum():.0%})" if count else "0" for count in counts]
        lines.append([name, *cells])
    return table([f"{rows} ↓, {columns} →", *classes], lines)
