"""Colours and figures that all plots share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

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
