"""What a scorer's and a model's account of a night both offer in a notebook."""

from typing import Any

import numpy as np

from somnotorch.runtime.errors import DataError, optional

_LEVELS = np.array([4, 2, 1, 0, 3, np.nan])  # the height of W, N1, N2, N3, R and unscored


class Staged:
    """Stages as codes or names, and events for pandas and MNE."""

    NAMES = ("W", "N1", "N2", "N3", "R")

    @property
    def stage_codes(self) -> np.ndarray:
        """The stage every 30 s as 0 to 4 for W, N1, N2, N3 and R, and -1 where unscored."""
        raise NotImplementedError

    def event_table(self) -> dict[str, list[Any]]:
        """The events by column, starting with ``onset``, ``duration`` and ``kind``."""
        raise NotImplementedError

    @property
    def stage_names(self) -> list[str]:
        """The stage every 30 s as ``W``, ``N1``, ``N2``, ``N3``, ``R`` or ``unscored``."""
        return [(*self.NAMES, "unscored")[code] for code in self.stage_codes]

    def to_dataframe(self) -> Any:
        """The events as a pandas ``DataFrame``, a row each, with times in seconds."""
        import pandas

        return pandas.DataFrame(self.event_table()).astype({"onset": float, "duration": float})

    def to_annotations(self) -> Any:
        """The events as ``mne.Annotations``, in seconds from the first sample.

        Each is described by its kind, or by its own text if it is of no kind that we know.
        """
        table = self.event_table()
        pairs = zip(table["kind"], table.get("text", table["kind"]), strict=True)
        names = [text if kind == "other" else kind for kind, text in pairs]
        mne = optional("mne", "to_annotations")
        return mne.Annotations(table["onset"], table["duration"], names)

    def plot_hypnogram(self, ax: Any = None, **style: Any) -> Any:
        """Draw the stages over the hours on matplotlib axes, new ones by default. Returns them."""
        codes = self.stage_codes
        if not (codes >= 0).any():
            raise DataError(repr(self), "has no stages to draw.")
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(figsize=(10, 2.2), layout="constrained")[1]
        levels = _LEVELS[np.append(codes, codes[-1])]
        ax.step(np.arange(len(levels)) / 120, levels, where="post", **style)
        ax.set_yticks(_LEVELS[:-1], self.NAMES)
        ax.set(xlabel="Hours from the start", ylim=(-0.4, 4.4))
        return ax
