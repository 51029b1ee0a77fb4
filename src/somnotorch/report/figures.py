"""Figures by matplotlib: as files, as SVG within a page, and as images for TensorBoard."""

import html
import io
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from somnotorch.recording.track import runs_of
from somnotorch.runtime.files import atomic
from somnotorch.runtime.progress import printable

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
    "svg.fonttype": "none",  # so that a page's text can be searched
    "svg.hashsalt": "somnotorch",  # or the same figure would get other ids each time
}

#: The style of a line that shows chance, identity or a limit.
GUIDE: dict[str, Any] = {"color": "#777777", "linestyle": "--", "linewidth": 1}
#: The points across an image. TensorBoard shrinks a wider one until its text cannot be read.
WIDTH = 240
_SHADE = "#F6CFAE"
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


def inline_svg(title: str, draw: Callable[..., None], panels: int) -> str:
    """SVG for a page, of what ``draw(*axes)`` puts on a row of square `panels`."""
    with matplotlib.rc_context(_SETTINGS):
        drawing = Figure((3.3 * panels, 3.2))
        margins = {"left": 0.2 / panels, "right": 0.99, "bottom": 0.15, "top": 0.91, "wspace": 0.3}
        draw(*drawing.subplots(1, panels, squeeze=False, gridspec_kw=margins).ravel())
        points = [line for axes in drawing.axes for line in axes.lines if line.get_gid()]
        for number, point in enumerate(points):
            point.set_gid(f"point {number}")
        text = io.StringIO()
        no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        drawing.savefig(text, format="svg", metadata=no_metadata)
    svg = text.getvalue().partition("<svg")[2]
    for point in points:  # matplotlib has no tooltips
        name = html.escape(str(point.get_label()))
        svg = svg.replace(f'<g id="{point.get_gid()}">', f"<g><title>{name}</title>")
    return f'<svg role="img" aria-label="{html.escape(title)}"{svg}'


def named_points(axes: Axes, xs: np.ndarray, ys: np.ndarray, names: Sequence[str]) -> None:
    """Points whose names `inline_svg` shows under the mouse."""
    for x, y, name in zip(xs, ys, names, strict=True):
        axes.plot(x, y, "o", color=COLOURS[0], alpha=0.7, clip_on=False, label=name, gid="point")


class _Image:
    """A figure of a size in pixels, with one set of axes inside the given margins.

    The layout is fixed, because matplotlib's automatic one would triple the time.
    """

    def __init__(self, title: str, size: tuple[int, int], *, left: int, below: int = 22) -> None:
        width, height = size[0] + left + 24, size[1] + below + 42
        self.figure = Figure((width / 100, height / 100), dpi=100)
        box = (left / width, below / height, size[0] / width, size[1] / height)
        self.axes = self.figure.add_axes(box)
        self.axes.tick_params(labelsize=8, length=2)
        heading = "\n".join(textwrap.wrap(printable(title), width // 7)[:2])
        self.figure.text(4 / width, 1 - 4 / height, heading, va="top", fontsize=8.5)

    def pixels(self) -> np.ndarray:
        """``(height, width, 3)`` bytes."""
        canvas = FigureCanvasAgg(self.figure)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3]


def _margin(names: Sequence[str]) -> int:
    """The pixels that names need on the left."""
    return 16 + 7 * max(map(len, names))


def _scaled(values: np.ndarray) -> np.ndarray:
    values = np.nan_to_num(values.astype(float))
    return (values - values.min()) / max(np.ptp(values), 1e-12)


@matplotlib.rc_context(_SETTINGS)
def lanes(
    title: str,
    lines: Mapping[str, np.ndarray],
    seconds: tuple[float, float],
    shaded: Mapping[str, np.ndarray] | None = None,
) -> np.ndarray:
    """A named lane for each line of values from 0 to 1, over the points that are `shaded`."""
    image = _Image(title, (WIDTH, max(170, 24 * len(lines))), left=_margin(list(lines)))
    bottoms = 1.15 * np.arange(len(lines))[::-1]
    for bottom, (name, values) in zip(bottoms, lines.items(), strict=True):
        times = np.linspace(*seconds, len(values) + 1)
        runs = times[runs_of(shaded[name])] if shaded else []
        image.axes.broken_barh([(a, b - a) for a, b in runs], (bottom, 1), color=_SHADE, lw=0)
        image.axes.plot(times[:-1], bottom + values, "-", color=COLOURS[0], linewidth=1)
    image.axes.set(xlim=seconds, ylim=(-0.05, bottoms[0] + 1.05))
    image.axes.set_yticks(bottoms + 0.5, list(lines))
    ticks = np.linspace(*seconds, 3)
    image.axes.set_xticks(ticks, [f"{time:g} s" for time in ticks])
    return image.pixels()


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


@matplotlib.rc_context(_SETTINGS)
def images(title: str, named: Mapping[str, np.ndarray]) -> np.ndarray:
    """Images with their names, three in a row."""
    rows = -(-len(named) // 3)
    image = _Image(title, (324, 124 * rows), left=4, below=2)
    for number, (name, values) in enumerate(named.items()):
        left, top = 1.08 * (number % 3), 1.24 * (number // 3)
        place = (left, left + 1, top + 1, top)
        image.axes.imshow(_scaled(values), "Blues", extent=place, interpolation="nearest")
        image.axes.text(left, top - 0.04, name, fontsize=8)
    image.axes.set(xlim=(0, 3.24), ylim=(1.24 * rows - 0.2, -0.2))
    image.axes.set_axis_off()
    return image.pixels()


@matplotlib.rc_context(_SETTINGS)
def vector(title: str, names: Sequence[str], values: np.ndarray) -> np.ndarray:
    """A row of cells for each channel, where a name is ``channel: measure``."""
    rows: dict[str, dict[str, float]] = {}
    for name, shade in zip(names, _scaled(np.arcsinh(values)), strict=True):
        channel, _, measure = name.rpartition(": ")
        rows.setdefault(channel or "features", {})[measure] = shade
    title += f", from {values.min():.3g} (white) to {values.max():.3g} (blue)"
    image = _Image(title, (360, 22 * len(rows)), left=_margin(list(rows)), below=110)
    for number, cells in enumerate(rows.values()):
        edges = np.linspace(0, 1, len(cells) + 1), [number - 0.45, number + 0.45]
        image.axes.pcolormesh(*edges, [list(cells.values())], cmap="Blues", vmin=0, vmax=1)
    image.axes.set_yticks(range(len(rows)), list(rows))
    image.axes.set(xticks=[], ylim=(len(rows) - 0.5, -0.5))
    measures, *others = map(list, rows.values())
    if len(measures) <= _MAX_COLUMN_NAMES and all(other == measures for other in others):
        for number, measure in enumerate(measures):  # a tick takes five times as long as a text
            place = (number + 0.5) / len(measures), len(rows) - 0.4
            image.axes.text(*place, measure, rotation=90, ha="center", va="top", fontsize=8)
    return image.pixels()


@matplotlib.rc_context(_SETTINGS)
def confusion(title: str, names: Sequence[str], counts: np.ndarray) -> np.ndarray:
    """The scorer's classes in rows, and the model's in columns. The shade is the share of a row."""
    image = _Image(title, (40 * len(names), 40 * len(names)), left=_margin(names))
    image.axes.imshow(counts / counts.sum(axis=1, keepdims=True).clip(1), "Blues", vmin=0, vmax=1.6)
    for (row, column), count in np.ndenumerate(counts):
        image.axes.text(column, row, str(int(count)), ha="center", va="center", fontsize=8)
    image.axes.set_xticks(range(len(names)), names)
    image.axes.set_yticks(range(len(names)), names)
    return image.pixels()


@matplotlib.rc_context(_SETTINGS)
def bars(title: str, named: Mapping[str, float]) -> np.ndarray:
    """A bar for each value, with its name and its number."""
    image = _Image(title, (200, 18 * len(named)), left=_margin(list(named)), below=6)
    drawn = image.axes.barh(list(named), list(named.values()), color=COLOURS[0])
    image.axes.bar_label(drawn, fmt="%.3g", padding=3, fontsize=8)
    image.axes.set(xticks=[], xlim=(0, 1.3 * max(*named.values(), 1e-12)))
    image.axes.set_ylim(len(named) - 0.5, -0.5)
    return image.pixels()
