"""Dividing nights into training, validation and test data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from somnotorch.data.night import Night, NightWindows
from somnotorch.data.task import Task
from somnotorch.datasets.record import Record
from somnotorch.errors import ConfigError, DataError, require, suggest

ROLES = ("train", "val", "test")
PROTOCOLS = (
    "auto",
    "manifest",
    "subject",
    "kfold",
    "cohort",
    "official",
    "blocked",
    "random_windows",
)

#: The protocols that put windows of one night on several sides.
WITHIN_NIGHTS = ("blocked", "random_windows")
#: A window's role, as its index in `ROLES`.
_DROPPED, _TRAIN, _VAL, _TEST = -1, 0, 1, 2

#: The windows of each role.
Fold = dict[str, list[NightWindows]]


@dataclass(frozen=True, kw_only=True)
class Split:
    """The settings of a protocol; ``conf/config.yaml`` explains each."""

    name: str = "auto"
    val: float = 0.2
    test: float = 0.2
    folds: int | str = 5
    repeats: int = 25
    block: float = 300
    margin: float = 30
    each_subject: bool = False
    refit: bool = False
    fold: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        require(
            self.name in PROTOCOLS,
            "split",
            f"{self.name!r} is unknown. {suggest(self.name, PROTOCOLS)}",
        )
        shares = self.val >= 0 and self.test > 0 and self.val + self.test < 1
        require(shares, "split.val and split.test", "must be shares that leave some for training.")
        counted = self.folds == "all" or (isinstance(self.folds, int) and self.folds >= 2)
        require(counted, "split.folds", f"must be 2 or more, or all, not {self.folds!r}.")
        require(isinstance(self.refit, bool), "split.refit", "must be true or false.")
        require(self.repeats >= 1, "split.repeats", "must be at least 1.")
        require(self.block > 0 and self.margin >= 0, "split.block", "must be seconds above 0.")

    @property
    def within_nights(self) -> bool:
        """Whether one night's windows can be on both sides of the split."""
        return self.name in WITHIN_NIGHTS

    def settled(self, records: Sequence[Record], *, shares_people: bool = False) -> "Split":
        """With ``auto`` replaced by the protocol that the records call for.

        If the records' own split `shares_people` between its sides, it is called ``official``.
        """
        name = self.name
        if name == "auto":
            name = "manifest" if records[0].split else "subject"
        if name == "manifest" and shares_people:
            name = "official"
        return replace(self, name=name)

    def chosen(self, nights: Sequence[Night], task: Task) -> dict[int, Fold]:
        """The folds to run, by their numbers."""
        folds = dict(enumerate(self.make(nights, task)))
        if self.fold is None:
            return folds
        require(self.fold in folds, "split.fold", f"must be 0 to {len(folds) - 1}.")
        return {self.fold: folds[self.fold]}

    def final(self, fold: Fold) -> Fold:
        """The fold that the kept model is fitted on. With `refit`, validation joins training."""
        if not self.refit or not fold["val"]:
            return fold
        by_night = {id(windows.night): windows for windows in fold["train"]}
        for windows in fold["val"]:
            if trained := by_night.get(id(windows.night)):
                windows = NightWindows(windows.night, np.union1d(trained.indices, windows.indices))
            by_night[id(windows.night)] = windows
        return {"train": list(by_night.values()), "val": [], "test": fold["test"]}

    def make(self, nights: Sequence[Night], task: Task) -> list[Fold]:
        """Every fold of the protocol."""
        rng = np.random.default_rng(self.seed)
        if self.name == "cohort":
            return list(self._by_cohort(nights, rng))
        if self.name == "official":
            return [self._official(nights, rng)]
        if self.name == "manifest":
            return [_fold_of_subjects(nights, _manifest(nights))]
        if not self.within_nights:
            return [_fold_of_subjects(nights, roles) for roles in self._by_subject(nights, rng)]
        folds: list[Fold] = []
        for group in self._nights_per_model(nights):
            if self.name == "blocked":
                folds += self._blocked(group)
            else:
                folds += self._random_windows(group, task, rng)
        return folds

    def _nights_per_model(self, nights: Sequence[Night]) -> list[list[Night]]:
        if not self.each_subject:
            return [list(nights)]
        subjects = sorted({night.subject for night in nights})
        return [[night for night in nights if night.subject == subject] for subject in subjects]

    def _by_cohort(self, nights: Sequence[Night], rng: np.random.Generator) -> Iterator[Fold]:
        """Each cohort is tested once. Its people's nights in other cohorts are left out."""
        cohorts = list(dict.fromkeys(night.cohort for night in nights))
        require(len(cohorts) > 1, "split=cohort", "needs several cohorts. Add some with data.also.")
        for cohort in cohorts:
            test = [night for night in nights if night.cohort == cohort]
            tested = {night.subject for night in test}
            rest = [night for night in nights if night.subject not in tested]
            yield _fold_with_test(test, rest, self._draw_validation(rest, rng))

    def _official(self, nights: Sequence[Night], rng: np.random.Generator) -> Fold:
        test = [night for night in nights if night.split == "test"]
        require(test, "split=official", "needs a data set with a test split of its own.")
        rest = [night for night in nights if night.split != "test"]
        validation = {night.subject for night in rest if night.split == "val"}
        return _fold_with_test(test, rest, validation or self._draw_validation(rest, rng))

    def _draw_validation(self, nights: Sequence[Night], rng: np.random.Generator) -> set[str]:
        """A share of each cohort's subjects, but never all of them."""
        chosen: set[str] = set()
        if not self.val:
            return chosen
        for cohort in sorted({night.cohort for night in nights}):
            subjects = rng.permutation(sorted({n.subject for n in nights if n.cohort == cohort}))
            count = min(_share_of(len(subjects), self.val), len(subjects) - 1)
            chosen.update(subjects[:count])
        return chosen

    def _by_subject(
        self, nights: Sequence[Night], rng: np.random.Generator
    ) -> Iterator[dict[str, str]]:
        """Each subject's role, for each fold of ``subject`` or ``kfold``."""
        subjects = rng.permutation(sorted({night.subject for night in nights})).tolist()
        cohorts = {night.subject: night.cohort for night in nights}
        if self.name == "kfold":  # dealt out in this order, every fold gets its share of each
            subjects.sort(key=cohorts.__getitem__)
            folds = len(subjects) if self.folds == "all" else int(self.folds)
            tests = [subjects[fold::folds] for fold in range(folds)]
        else:
            subjects = _interleaved(subjects, cohorts)
            tests = [subjects[: _share_of(len(subjects), self.test)]]
        minimum = max(3 if self.val else 2, len(tests))
        for test in tests:
            rest = rng.permutation([subject for subject in subjects if subject not in test])
            others = _interleaved(rest.tolist(), cohorts)
            val = others[: _share_of(len(subjects), self.val)]
            if len(subjects) < minimum or len(val) == len(others):
                needed = max(minimum, len(subjects) + 1)
                cause = f"needs at least {needed} subjects, and the data has {len(subjects)}."
                raise DataError(f"split={self.name}", f"{cause} Add nights, or use split=blocked.")
            roles = dict.fromkeys(others, "train") | dict.fromkeys(val, "val")
            yield roles | dict.fromkeys(test, "test")

    def _random_windows(
        self, nights: list[Night], task: Task, rng: np.random.Generator
    ) -> Iterator[Fold]:
        labelled = [NightWindows(night).labelled(task)[0] for night in nights]
        edges = np.cumsum([len(indices) for indices in labelled])
        for _ in range(self.repeats):
            draw = rng.permutation(edges[-1]) / edges[-1]
            roles = np.full(len(draw), _TRAIN)
            roles[draw < self.test + self.val] = _VAL
            roles[draw < self.test] = _TEST
            yield _fold_of_windows(nights, labelled, np.split(roles, edges[:-1]))

    def _blocked(self, nights: list[Night]) -> Iterator[Fold]:
        """Each night is cut into blocks, which take turns at being tested."""
        if self.folds == "all":
            raise ConfigError("split.folds", "must be a number for split=blocked.")
        indices = [np.arange(len(night.inputs.grid)) for night in nights]
        for fold in range(int(self.folds)):
            # Each night starts with another turn, so that no fold tests only the evenings.
            roles = [self._blocked_roles(night, fold - k) for k, night in enumerate(nights)]
            yield _fold_of_windows(nights, indices, roles)

    def _blocked_roles(self, night: Night, turn: int) -> np.ndarray:
        """The role of each window. Validation takes evenly spread blocks of those not tested."""
        folds, grid = int(self.folds), night.inputs.grid
        blocks = max(folds, round(night.duration / self.block))
        block_roles = np.where(np.arange(blocks) % folds == turn % folds, _TEST, _TRAIN)
        rest = np.flatnonzero(block_roles == _TRAIN)
        if self.val and len(rest) > 1:
            wanted = min(_share_of(blocks, self.val), len(rest) - 1)
            evenly_spread = ((np.arange(wanted) + 0.5) * len(rest) / wanted).astype(int)
            block_roles[rest[evenly_spread]] = _VAL
        block_of_window = ((grid.starts + grid.ends) / 2 * blocks / night.duration).astype(int)
        roles = block_roles[block_of_window.clip(max=blocks - 1)]
        for guarded in (_TEST, _VAL):
            too_near = _near(grid.starts, grid.ends, roles == guarded, self.margin)
            roles[too_near & (roles < guarded)] = _DROPPED
        return roles


def _share_of(count: int, share: float) -> int:
    """So many of `count` things. A share above 0 gets at least one."""
    return max(1, round(share * count)) if share else 0


def _fold_of_subjects(nights: Sequence[Night], roles: dict[str, str]) -> Fold:
    return {
        role: [NightWindows(night) for night in nights if roles[night.subject] == role]
        for role in ROLES
    }


def _fold_with_test(test: list[Night], rest: list[Night], validation: set[str]) -> Fold:
    """`validation` names the subjects of `rest` that are not trained on."""
    return {
        "train": [NightWindows(night) for night in rest if night.subject not in validation],
        "val": [NightWindows(night) for night in rest if night.subject in validation],
        "test": [NightWindows(night) for night in test],
    }


def _interleaved(subjects: list[str], cohorts: dict[str, str]) -> list[str]:
    """The subjects in an order in which any first few have their share of each cohort."""
    places: dict[str, float] = {}
    for cohort in set(cohorts.values()):
        members = [subject for subject in subjects if cohorts[subject] == cohort]
        places |= {subject: (k + 0.5) / len(members) for k, subject in enumerate(members)}
    return sorted(subjects, key=places.__getitem__)


def _near(starts: np.ndarray, ends: np.ndarray, chosen: np.ndarray, margin: float) -> np.ndarray:
    """Which windows come within `margin` seconds of a chosen one."""
    begun = np.searchsorted(starts[chosen], ends + margin - 1e-6)
    return begun > np.searchsorted(ends[chosen], starts - margin + 1e-6)


def _fold_of_windows(
    nights: list[Night], indices: list[np.ndarray], roles: list[np.ndarray]
) -> Fold:
    """For each night, `indices` has the numbers of some windows, and `roles` their roles."""
    fold: Fold = {role: [] for role in ROLES}
    for night, chosen_indices, night_roles in zip(nights, indices, roles, strict=True):
        for code, role in enumerate(ROLES):
            if (night_roles == code).any():
                fold[role].append(NightWindows(night, chosen_indices[night_roles == code]))
    return fold


def _manifest(nights: Sequence[Night]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for night in nights:
        if night.split is None:
            cause = f"gives no split for {night.name}. Add a split column, or use split=subject."
            raise DataError("records.csv", cause)
        if roles.setdefault(night.subject, night.split) != night.split:
            cause = (
                f"puts subject {night.subject} in both {roles[night.subject]} and {night.split}."
            )
            raise DataError("records.csv", f"{cause} Keep each subject on one side.")
    return roles
