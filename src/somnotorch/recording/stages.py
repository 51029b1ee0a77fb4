"""The five sleep stages, and the coarser classes into which they can be grouped."""

from typing import NamedTuple

import numpy as np

from somnotorch.errors import ConfigError
from somnotorch.recording.track import UNSCORED, Track

STAGES = ("W", "N1", "N2", "N3", "R")
W, N1, N2, N3, R = range(5)


class StageClasses(NamedTuple):
    """The classes' `names`, and the number of the class `of_stage` W, N1, N2, N3 and R.

    A model's labels and answers are numbers of classes. A hypnogram that statistics are made of
    always holds stages, and there a class stands as the first stage in it.
    """

    names: tuple[str, ...]
    of_stage: tuple[int, ...]

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def has_rem(self) -> bool:
        return "R" in self.names

    @property
    def first_stages(self) -> list[int]:
        return [self.of_stage.index(number) for number in range(self.size)]

    @property
    def top_down(self) -> list[int]:
        """The classes as a hypnogram draws them: wake, REM sleep, and then ever deeper sleep."""
        return [self.of_stage[stage] for stage in (W, R, N1, N2, N3) if stage in self.first_stages]

    def stages_in(self, number: int) -> list[int]:
        return [stage for stage, its_class in enumerate(self.of_stage) if its_class == number]

    def from_stages(self, stages: np.ndarray) -> np.ndarray:
        """The class of each of the `stages`. What is unscored stays so."""
        return np.array([*self.of_stage, UNSCORED])[stages]

    def to_stages(self, classes: np.ndarray) -> np.ndarray:
        """The first stage of each of the `classes`. What is unscored stays so."""
        return np.array([*self.first_stages, UNSCORED])[classes]

    def track(self, stages: Track) -> Track:
        """A hypnogram in these classes."""
        if self.size == len(STAGES):
            return stages
        classes = (*self.of_stage, UNSCORED)
        return Track.paint((start, end, classes[stage]) for start, end, stage in stages.spans())

    def grouped(self, confusion: np.ndarray) -> np.ndarray:
        """A confusion matrix of as many classes or more, in these classes."""
        stages = STAGE_CLASSES[len(confusion)].first_stages
        membership = np.eye(self.size, dtype=confusion.dtype)[self.from_stages(np.array(stages))]
        return membership.T @ confusion @ membership


#: By their number, as papers on wearables use them. Each is a grouping of the one before.
STAGE_CLASSES = {
    5: StageClasses(STAGES, (0, 1, 2, 3, 4)),
    4: StageClasses(("W", "Light", "Deep", "R"), (0, 1, 1, 2, 3)),
    3: StageClasses(("W", "NREM", "R"), (0, 1, 1, 1, 2)),
    2: StageClasses(("W", "Sleep"), (0, 1, 1, 1, 1)),
}
FIVE_STAGES = STAGE_CLASSES[5]
#: The classes of sleep whose time and share are statistics. ``Sleep`` is the total sleep time.
SLEEP_CLASSES = ("N1", "N2", "N3", "Light", "Deep", "NREM", "R")


def find_stage_classes(count: int | None) -> StageClasses:
    """None stands for all five."""
    if count is not None and count not in STAGE_CLASSES:
        choices = [f"{n} ({' '.join(classes.names)})" for n, classes in STAGE_CLASSES.items()]
        raise ConfigError("stage_classes", f"must be {', '.join(choices)}, and not {count!r}.")
    return STAGE_CLASSES[count or len(STAGES)]


def class_names(values: np.ndarray) -> tuple[str, ...]:
    """The names of the columns of a confusion matrix, or of a table of probabilities."""
    return STAGE_CLASSES[values.shape[-1]].names
