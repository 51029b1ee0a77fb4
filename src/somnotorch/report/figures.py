"""Figures for pages and for TensorBoard, drawn by matplotlib.

A run draws some at every validation, so they are made with Pillow, which takes milliseconds where
matplotlib takes a tenth of a second.
"""

import functools
import html
import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from PIL import Image, ImageDraw, ImageFont

from somnotorch.recording.track import runs_of
from somnotorch.runtime.files import atomic

#: Okabe and Ito's palette, which stays distinct with the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
#: For W, N1, N2, N3 and R. Deeper sleep is darker.
STAGE_COLOURS = ("#F0E442", "#9AD3F5", "#2E86C1", "#0B2545", "#D55E00")

_SETTINGS: Any = {
    "axes.prop_cycle": cycler(color=COLOURS, linestyle=["-", "--", "-.", ":", "-", "--", ":"]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "font.size": 9,
    "text.parse_math": False,  # a $ in a user's name stays text
}

_SIDE, _LEFT, _TOP, _BELOW = 240, 52, 24, 40  # pixels
_BLUE, _GREY = "#0072B2", "#777"
_Range = tuple[float, float]

#: The points across a picture. TensorBoard shrinks a wider one until its text cannot be read.
WIDTH = 240
_TOP_2, _LINE = 40, 16
_INK, _BLUE_2, _SHADE, _GREY_2 = "#222222", "#0072B2", "#F6CFAE", "#BBBBBB"
_MAX_COLUMN_NAMES = 30


@contextmanager
def figure(
    path: Path, rows: int = 1, columns: int = 1, *, note: str = "", **options: Any
) -> Iterator[Any]:
    """Yield a flat array of axes, and then save them in the format of `path`'s ending."""
    with matplotlib.rc_context(_SETTINGS):
        size = options.pop("size", (3.8 * columns + 0.6, 3.2 * rows + 0.3))
        drawing = Figure(size, layout="constrained")
        yield drawing.subplots(rows, columns, squeeze=False, **options).ravel()
        if note:
            drawing.supxlabel(note, fontsize=8, color="#555555", wrap=True)
        with atomic(path) as scratch:
            drawing.savefig(scratch, format=path.suffix[1:].lower(), dpi=130)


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


@functools.cache
def _font() -> Any:
    return ImageFont.load_default(12)


@functools.lru_cache(maxsize=512)
def _lettering(text: str, upright: bool) -> Image.Image:
    """Rendering text is the slowest part of a picture, and most texts return at each validation."""
    mask = Image.new("L", (int(_font().getlength(text)) + 2, _LINE))
    ImageDraw.Draw(mask).text((0, 0), text, 255, _font())
    return mask if upright else mask.rotate(90, expand=True)


class _Canvas:
    def __init__(self, width: int, height: int, title: str) -> None:
        self.image = Image.new("RGB", (width, height), "white")
        self.draw = ImageDraw.Draw(self.image)
        for number, line in enumerate(textwrap.wrap(title, width // 6)[:2]):
            self.text(2, 2 + number * _LINE, line)

    def text(
        self, x: float, y: float, text: str, *, shift: float = 0, upright: bool = True
    ) -> None:
        """`shift` moves the text left by that share of its width: 0.5 centres it."""
        mask = _lettering(text, upright)
        self.image.paste(_INK, (round(x - shift * mask.width), round(y)), mask)

    def shade(self, x: int, y: int, size: tuple[int, int], shares: np.ndarray) -> None:
        """Paint a matrix of values from 0 to 1, from white to blue."""
        mask = Image.fromarray((np.nan_to_num(shares) * 255).astype(np.uint8))
        self.image.paste(_BLUE_2, (x, y), mask.resize(size, Image.Resampling.NEAREST))
        self.draw.rectangle((x, y, x + size[0], y + size[1]), outline=_GREY_2)

    def array(self) -> np.ndarray:
        return np.asarray(self.image)


def _scaled(values: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(values.astype(float))
    return (values - values.min()) / max(np.ptp(values), 1e-12)


def _margin(names: Iterable[str]) -> int:
    """The room that names need on the left."""
    return 10 + max(_lettering(name, True).width for name in names)


def lanes(
    title: str,
    lines: Mapping[str, np.ndarray],
    seconds: tuple[float, float],
    shaded: Mapping[str, np.ndarray] | None = None,
) -> np.ndarray:
    """A named lane for each line of values from 0 to 1, over the points that are `shaded`."""
    left, lane = _margin(lines), max(170 // len(lines), 24)
    bottom = _TOP_2 + lane * len(lines)
    canvas = _Canvas(left + WIDTH + 26, bottom + _LINE, title)
    for number, (name, values) in enumerate(lines.items()):
        top, height = _TOP_2 + number * lane, lane - 4
        x = left + np.arange(len(values) + 1) * WIDTH / len(values)
        is_shaded = shaded[name] if shaded else np.zeros(0, bool)
        for start, stop in runs_of(is_shaded):
            canvas.draw.rectangle((x[start], top, x[stop], top + height), fill=_SHADE)
        canvas.draw.rectangle((left, top, left + WIDTH, top + height), outline=_GREY_2)
        points = np.column_stack([x[:-1], top + height * (1 - values)])
        for start, stop in runs_of(np.isfinite(values)):
            canvas.draw.line(points[start:stop].ravel().tolist(), _BLUE_2)
        canvas.text(left - 6, top + (height - _LINE) / 2, name, shift=1)
    for share in np.linspace(0, 1, 3):
        time = seconds[0] + share * (seconds[1] - seconds[0])
        canvas.text(left + share * WIDTH, bottom, f"{time:g} s", shift=0.5)
    return canvas.array()


def signals(
    title: str, traces: Mapping[str, np.ndarray], seconds: tuple[float, float]
) -> np.ndarray:
    """Each trace fills its lane. A long one is drawn by its extremes."""
    lines = {}
    for name, values in traces.items():
        if len(values) > 4 * WIDTH:
            firsts = np.linspace(0, len(values), WIDTH, endpoint=False).astype(int)
            extremes = np.fmin.reduceat(values, firsts), np.fmax.reduceat(values, firsts)
            values = np.column_stack(extremes).ravel()
        lines[name] = _scaled(values)
    return lanes(title, lines, seconds)


def images(title: str, named: Mapping[str, np.ndarray]) -> np.ndarray:
    """Images with their names, three in a row."""
    side, rows = 100, -(-len(named) // 3)
    canvas = _Canvas(3 * (side + 8), _TOP_2 + rows * (side + _LINE + 4), title)
    for number, (name, values) in enumerate(named.items()):
        x, y = 2 + number % 3 * (side + 8), _TOP_2 + number // 3 * (side + _LINE + 4)
        canvas.text(x, y, name)
        canvas.shade(x, y + _LINE, (side, side), _scaled(values))
    return canvas.array()


def vector(title: str, names: Sequence[str], values: np.ndarray) -> np.ndarray:
    """A row of cells for each channel, where a name is ``channel: measure``."""
    rows: dict[str, dict[str, float]] = {}
    for name, share in zip(names, _scaled(np.arcsinh(values)), strict=True):
        channel, _, measure = name.rpartition(": ")
        rows.setdefault(channel or "features", {})[measure] = share
    left, bottom, width = _margin(rows), _TOP_2 + 22 * len(rows), 360
    scale = f"from {values.min():.3g} (white) to {values.max():.3g} (blue)"
    canvas = _Canvas(left + width + 10, bottom + 110, f"{title}, {scale}")
    for number, (channel, cells) in enumerate(rows.items()):
        canvas.text(left - 6, _TOP_2 + 22 * number + 3, channel, shift=1)
        canvas.shade(left, _TOP_2 + 22 * number, (width, 20), np.array([list(cells.values())]))
    measures, *others = map(list, rows.values())
    if len(measures) <= _MAX_COLUMN_NAMES and all(other == measures for other in others):
        for number, measure in enumerate(measures):
            x = left + (number + 0.5) * width / len(measures)
            canvas.text(x, bottom + 2, measure, shift=0.5, upright=False)
    return canvas.array()


def confusion(title: str, names: Sequence[str], counts: np.ndarray) -> np.ndarray:
    """The scorer's classes in rows, and the model's in columns. The shade is the share of a row."""
    cell, left, top = 34, 30, _TOP_2 + _LINE
    side = cell * len(names)
    canvas = _Canvas(left + side + 10, top + side + 2, title)
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1)
    canvas.shade(left, top, (side, side), 0.7 * shares)
    for row, name in enumerate(names):
        canvas.text(left + (row + 0.5) * cell, _TOP_2, name, shift=0.5)
        y = top + (row + 0.5) * cell - _LINE / 2
        canvas.text(left - 6, y, name, shift=1)
        for column, count in enumerate(counts[row]):
            canvas.text(left + (column + 0.5) * cell, y, str(int(count)), shift=0.5)
    return canvas.array()


def bars(title: str, named: Mapping[str, float]) -> np.ndarray:
    """A bar for each value, with its name and its number."""
    left, longest = _margin(named), max(*named.values(), 1e-12)
    canvas = _Canvas(left + 200, _TOP_2 + 18 * len(named) + 8, title)
    for number, (name, value) in enumerate(named.items()):
        y, end = _TOP_2 + 18 * number, left + 140 * max(value, 0) / longest
        canvas.text(left - 6, y, name, shift=1)
        canvas.draw.rectangle((left, y + 2, end, y + 14), fill=_BLUE_2)
        canvas.text(end + 6, y, f"{value:.3g}")
    return canvas.array()
