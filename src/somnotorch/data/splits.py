"""Dividing nights into training, validation and test data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from somnotorch.data.pipeline import Pipeline
from somnotorch.data.prepared import Night, Portion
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

#: The parts of each role.
Fold = dict[str, list[Portion]]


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
        return self.name in ("blocked", "random_windows")

    def settled(self, records: Sequence[Record], database: str | None = None) -> "Split":
        """With ``auto`` replaced by the protocol that the records call for."""
        name = self.name
        if name == "auto":
            name = "manifest" if records[0].split else "subject"
        return replace(
            self, name="official" if (name, database) == ("manifest", "apnea_ecg") else name
        )

    def chosen(self, nights: Sequence[Night], pipeline: Pipeline) -> dict[int, Fold]:
        """The folds to run, by their numbers."""
        folds = dict(enumerate(self.make(nights, pipeline)))
        if self.fold is None:
            return folds
        require(self.fold in folds, "split.fold", f"must be 0 to {len(folds) - 1}.")
        return {self.fold: folds[self.fold]}

    def final(self, fold: Fold) -> Fold:
        """The fold that the kept model is fitted on. With `refit`, validation joins training."""
        if not self.refit or not fold["val"]:
            return fold
        parts = {id(part.night): part for part in fold["train"]}
        for part in fold["val"]:
            if (known := parts.get(id(part.night))) is not None:
                part = Portion(part.night, np.union1d(known.indices, part.indices))
            parts[id(part.night)] = part
        return {"train": list(parts.values()), "val": [], "test": fold["test"]}

    def _tested_on(self, test: list[Night], rest: list[Night], rng: np.random.Generator) -> Fold:
        """A fold whose validation takes its share of each remaining cohort's subjects."""
        val = {night.subject for night in rest if night.split == "val" and self.name == "official"}
        for cohort in sorted({night.cohort for night in rest}) if self.val and not val else ():
            subjects = rng.permutation(sorted({n.subject for n in rest if n.cohort == cohort}))
            val |= set(subjects[: min(max(1, round(self.val * len(subjects))), len(subjects) - 1)])
        sides = (
            [n for n in rest if n.subject not in val],
            [n for n in rest if n.subject in val],
            test,
        )
        return {role: list(map(Portion, side)) for role, side in zip(ROLES, sides, strict=True)}

    def _cohorts(self, nights: Sequence[Night], rng: np.random.Generator) -> Iterator[Fold]:
        """Each cohort is tested once. Its people's nights in other cohorts are left out."""
        cohorts = list(dict.fromkeys(night.cohort for night in nights))
        require(len(cohorts) > 1, "split=cohort", "needs several cohorts. Add some with data.also.")
        for cohort in cohorts:
            test = [night for night in nights if night.cohort == cohort]
            tested = {night.subject for night in test}
            yield self._tested_on(test, [n for n in nights if n.subject not in tested], rng)

    def make(self, nights: Sequence[Night], pipeline: Pipeline) -> list[Fold]:
        rng = np.random.default_rng(self.seed)
        if self.name == "cohort":
            return list(self._cohorts(nights, rng))
        if self.name == "official":
            test = [night for night in nights if night.split == "test"]
            require(test, "split=official", "needs a data set with a test split of its own.")
            return [self._tested_on(test, [n for n in nights if n.split != "test"], rng)]
        if not self.within_nights:
            roles = _manifest(nights) if self.name == "manifest" else self._subjects(nights, rng)
            return [
                {role: [Portion(n) for n in nights if fold[n.subject] == role] for role in ROLES}
                for fold in roles
            ]
        groups = [list(nights)]
        if self.each_subject:
            subjects = sorted({night.subject for night in nights})
            groups = [[night for night in nights if night.subject == s] for s in subjects]
        if self.name == "blocked":
            return [fold for group in groups for fold in self._blocked(group)]
        return [fold for group in groups for fold in self._random(group, pipeline, rng)]

    def _subjects(self, nights: Sequence[Night], rng: np.random.Generator) -> list[dict[str, str]]:
        subjects = rng.permutation(sorted({night.subject for night in nights})).tolist()
        cohorts = {night.subject: night.cohort for night in nights}
        if self.name == "kfold":  # dealt out in this order, every fold gets its share of each
            subjects.sort(key=cohorts.__getitem__)
        else:
            subjects = _interleaved(subjects, cohorts)
        folds = len(subjects) if self.folds == "all" else int(self.folds)
        least = max(2 + (self.val > 0), folds if self.name == "kfold" else 0)
        tests = [subjects[: max(1, round(self.test * len(subjects)))]]
        if self.name == "kfold":
            tests = [subjects[fold::folds] for fold in range(folds)]
        result = []
        for test in tests:
            rest = rng.permutation([s for s in subjects if s not in test]).tolist()
            rest = _interleaved(rest, cohorts)
            val = rest[: max(1, round(self.val * len(subjects)))] if self.val else []
            if len(subjects) < least or len(val) == len(rest):
                needed = max(least, len(subjects) + 1)
                cause = f"needs at least {needed} subjects, and the data has {len(subjects)}."
                raise DataError(f"split={self.name}", f"{cause} Add nights, or use split=blocked.")
            roles = dict.fromkeys(rest, "train") | dict.fromkeys(val, "val")
            result.append(roles | dict.fromkeys(test, "test"))
        return result

    def _random(
        self, nights: list[Night], pipeline: Pipeline, rng: np.random.Generator
    ) -> Iterator[Fold]:
        labelled = [Portion(night).labelled(pipeline)[0] for night in nights]
        edges = np.cumsum([len(indices) for indices in labelled])
        for _ in range(self.repeats):
            draw = rng.permutation(edges[-1]) / edges[-1]
            roles = np.where(draw < self.test, 2, draw < self.test + self.val)
            shares = zip(nights, labelled, np.split(roles, edges[:-1]), strict=True)
            yield _fold([(night, indices, role) for night, indices, role in shares])

    def _blocked(self, nights: list[Night]) -> Iterator[Fold]:
        """Blocks take turns at being tested. Of the others, every so-manieth is for validation."""
        if self.folds == "all":
            raise ConfigError("split.folds", "must be a number for split=blocked.")
        folds = int(self.folds)
        for fold in range(folds):
            shares = []
            for number, night in enumerate(nights):
                grid = night.inputs.grid
                count = max(folds, round(night.duration / self.block))
                roles = np.where((np.arange(count) + number) % folds == fold, 2, 0)
                rest = np.flatnonzero(roles == 0)
                if self.val and len(rest) > 1:
                    wanted = min(max(1, round(self.val * count)), len(rest) - 1)
                    roles[rest[((np.arange(wanted) + 0.5) * len(rest) / wanted).astype(int)]] = 1
                block = ((grid.starts + grid.ends) / 2 * count / night.duration).astype(int)
                role = roles[block.clip(max=count - 1)]
                for guarded in (2, 1):
                    near = _near(grid.starts, grid.ends, role == guarded, self.margin)
                    role[near & (role < guarded)] = -1
                shares.append((night, np.arange(len(grid)), role))
            yield _fold(shares)


def _interleaved(subjects: list[str], cohorts: dict[str, str]) -> list[str]:
    """In an order whose every beginning has its share of each cohort."""
    places: dict[str, float] = {}
    for cohort in set(cohorts.values()):
        own = [subject for subject in subjects if cohorts[subject] == cohort]
        places |= {subject: (k + 0.5) / len(own) for k, subject in enumerate(own)}
    return sorted(subjects, key=places.__getitem__)


def _near(starts: np.ndarray, ends: np.ndarray, chosen: np.ndarray, margin: float) -> np.ndarray:
    """Which windows come within `margin` seconds of a chosen one."""
    begun = np.searchsorted(starts[chosen], ends + margin - 1e-6)
    return begun > np.searchsorted(ends[chosen], starts - margin + 1e-6)


def _fold(shares: list[tuple[Night, np.ndarray, np.ndarray]]) -> Fold:
    return {
        role: [
            Portion(night, indices[roles == k])
            for night, indices, roles in shares
            if (roles == k).any()
        ]
        for k, role in enumerate(ROLES)
    }


def _manifest(nights: Sequence[Night]) -> list[dict[str, str]]:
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
    return [roles]
