"""What a model must know of its data before it is built."""

from dataclasses import dataclass, field

from somnotorch.data.windows import Chunks, Windows
from somnotorch.steps.base import Layout


@dataclass(frozen=True)
class Interface:
    """What a model takes and gives.

    ``SleepDataModule.interface`` gives it. In a config, any class with a parameter named
    ``interface`` is handed it.

    Attributes
    ----------
    shape : tuple of int
        The shape of one window's input.
    outputs : dict
        The number of classes of each output.
    layout : Layout
        The ``names``, the ``kinds`` and the ``rate`` of the channels that the night steps give.
    names : list of str or None
        The names of the features, if they have any.
    windows : Windows or Chunks or None
    rates : dict
        The rate in Hz of each kind of channel that has its own. If any has, windows are *packed*:
        they have a column for each second, and a channel at r Hz takes r rows.
    has_features : bool
        Whether an input is what the features make of a window, and not its samples.
    measures : dict
        For each kind whose samples `NightNetwork`'s fixed front end has replaced, the number of
        measures, and so of rows, that it has for each second.
    """

    shape: tuple[int, ...]
    outputs: dict[str, int]
    layout: Layout
    names: list[str] | None = None
    windows: Windows | Chunks | None = None
    rates: dict[str, int] = field(default_factory=dict)
    has_features: bool = False
    measures: dict[str, int] = field(default_factory=dict)

    @property
    def channels(self) -> int:
        """The length of an input's first axis."""
        return self.shape[0]

    @property
    def output(self) -> str:
        """The first output's name."""
        return next(iter(self.outputs))

    @property
    def classes(self) -> int:
        """The first output's number of classes."""
        return self.outputs[self.output]

    @property
    def is_packed(self) -> bool:
        """Whether a window has a column for each second, and several rows for each channel."""
        return bool(self.rates or self.measures)

    @property
    def rows_per_channel(self) -> list[int]:
        """The values that each of the layout's channels has in one second."""
        return self.layout.rows_per_channel(self.rates | self.measures)
