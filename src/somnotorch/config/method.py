"""The description of a method, which a run is built from and a checkpoint stores."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from somnotorch.errors import require

#: A component's class under ``_target_``, and its arguments. All are plain values.
Settings = Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class Method:
    """The settings that turn a recording into probabilities, without anything that is fitted.

    The fields are the keys of the same names in ``conf/config.yaml``, which explains each. The last
    three are not set there.

    Attributes
    ----------
    units : dict
        The units that a method which depends on scale was trained in.
    dropped : list of str
        The `channels` that fine-tuning has left out. The network keeps their places, which are
        empty.
    swapped : dict
        For each channel that fine-tuning has put in another's place, the place's first name.
    """

    channels: list[str]
    optional_channels: bool = False
    rate: float
    rates: Mapping[str, int | None] = field(default_factory=dict)
    steps: Mapping[str, Settings | None] | Sequence[Settings] = field(default_factory=dict)
    windows: Settings
    features: Settings | Sequence[Settings] | None = None
    outputs: list[str | Settings]
    stage_classes: int | None = None
    target: str = "all"
    smoothing: float = 0
    events: Mapping[str, Settings] = field(default_factory=dict)
    desaturations: bool = False
    subsets: Sequence[Sequence[str]] = field(default_factory=list)
    model: Settings
    units: Mapping[str, str] = field(default_factory=dict)
    dropped: Sequence[str] = field(default_factory=list)
    swapped: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        is_list = isinstance(self.outputs, list) and self.outputs
        require(is_list, "outputs", "must be a list of what to predict: outputs=[stage].")

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Method":
        """The method within a run's or a checkpoint's config."""
        settings: dict[str, Any] = {"model": {}}  # building the model will say that it is not set
        return cls(**settings | {key: config[key] for key in KEYS if key in config})

    def with_events(self, changes: Mapping[str, Settings]) -> "Method":
        """A copy with `changes` on top of its own settings for making events."""
        events = dict(self.events)
        for output, settings in changes.items():
            is_table = isinstance(settings, Mapping)
            require(is_table, f"events.{output}", "takes settings such as threshold and shortest.")
            events[output] = {**events.get(output, {}), **settings}
        return replace(self, events=events)

    def to_config(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in KEYS}

    @property
    def used_channels(self) -> list[str]:
        return [name for name in self.channels if name not in self.dropped]

    @property
    def step_list(self) -> list[Settings]:
        """The night steps in order, without those that are set to null."""
        steps = self.steps.values() if isinstance(self.steps, Mapping) else self.steps
        return [step for step in steps if step is not None]

    @property
    def network(self) -> Settings:
        """The settings of the model's network, or nothing if it has none."""
        network = (self.model or {}).get("network")
        return network if isinstance(network, Mapping) else {}


def output_names(outputs: Sequence[str | Settings]) -> list[str]:
    """An output is given by its name, or by the settings of an `EventTarget`."""
    return [str(one.get("name") if isinstance(one, Mapping) else one) for one in outputs]


#: The keys of a config that make up its method.
KEYS = tuple(one.name for one in fields(Method))
#: Those that a model's weights are tied to, and that fine-tuning takes from its checkpoint.
INPUT_KEYS = tuple(
    key
    for key in KEYS
    if key not in ("windows", "target", "smoothing", "events", "desaturations", "model")
)
