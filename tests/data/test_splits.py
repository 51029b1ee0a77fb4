from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from support import task

from somnotorch import InputError
from somnotorch.data.coverage import Coverage
from somnotorch.data.night import Night
from somnotorch.data.splits import ROLES, Split
from somnotorch.data.window_reader import WindowReader
from somnotorch.recording.track import Track

TASK = task("arousal_dwt_mlp", "windows.length=10", "windows.hop=5", "windows.skip_start=0")


def night(subject, seconds=1000, **fields):
    """Its last fifth is unscored."""
    inputs = WindowReader(TASK.pipeline.windows.grid(seconds, []), 200)
    truth = {"arousal": Track.paint([(0, 0.8 * seconds - 1, 0)])}
    return Night(subject, subject, seconds, [], inputs, {}, Coverage([], {}), truth, **fields)


def people(count, prefix="s", **fields):
    return [night(f"{prefix}{k:03}", **fields) for k in range(count)]


def subjects(fold):
    return [sorted({part.night.subject for part in fold[role]}) for role in ROLES]


def sizes(fold):
    return list(map(len, subjects(fold)))


def test_five_folds_of_the_challenge_train_on_the_papers_share():
    split, nights = Split(name="kfold", refit=True), people(994, seconds=20)
    folds = split.make(nights, TASK)
    assert [sizes(fold) for fold in folds] == [[596, 199, 199]] * 4 + [[597, 199, 198]]
    assert sizes(split.final(folds[0])) == [795, 0, 199]
    assert replace(split, refit=False).final(folds[0]) is folds[0]
    assert sorted(s for fold in folds for s in subjects(fold)[2]) == [n.subject for n in nights]


@pytest.mark.parametrize(
    ("count", "settings", "expected"),
    [
        (20, {}, [12, 4, 4]),
        (20, {"val": 0.1, "test": 0.35}, [11, 2, 7]),
        (20, {"val": 0.01, "test": 0.01}, [18, 1, 1]),
        (3, {}, [1, 1, 1]),
        (2, {"val": 0}, [1, 0, 1]),
    ],
)
def test_shares_of_subjects_keep_a_persons_nights_together(count, settings, expected):
    [fold] = Split(name="subject", **settings).make(people(count) + people(count), TASK)
    assert sizes(fold) == expected
    assert [len(fold[role]) for role in ROLES] == [2 * size for size in expected]


@pytest.mark.parametrize("name", ["subject", "kfold", "cohort", "official", "random_windows"])
def test_the_seed_decides_a_split(name):
    nights = people(15, "a", cohort="a", split="train") + people(5, "b", cohort="b", split="test")

    def drawn(seed):
        fold = Split(name=name, seed=seed, repeats=1).make(nights, TASK)[-1]
        return [(part.night.subject, part.indices.tolist()) for part in fold["val"]]

    assert drawn(0) == drawn(0) != drawn(1)


@pytest.mark.parametrize("name", ["subject", "kfold"])
def test_every_side_gets_its_share_of_each_cohort(name):
    nights = people(30, "a", cohort="a") + people(10, "b", cohort="b")
    for seed in range(4):
        for fold in Split(name=name, seed=seed).make(nights, TASK):
            assert [sum(s[0] == "b" for s in side) for side in subjects(fold)] == [6, 2, 2]


def test_a_cohort_is_tested_without_its_people_and_the_others_share_validation():
    nights = people(10, "a", cohort="a") + people(20, "b", cohort="b") + people(1, "c", cohort="c")
    nights += [night("a000", cohort="b"), *people(2, "d", cohort="d")]
    first, *others = Split(name="cohort").make(nights, TASK)
    train, val, test = ("".join(s[0] for s in side) for side in subjects(first))
    assert (train, val, test, len(others)) == ("b" * 16 + "cd", "bbbbd", "a" * 10, 3)
    assert sizes(Split(name="cohort", val=0.01).make(nights, TASK)[0]) == [21, 2, 10]
    assert sizes(Split(name="cohort", val=0).make(nights, TASK)[0]) == [23, 0, 10]


def test_the_datas_own_splits():
    roles = ["train"] * 9 + ["val", "test", "test"]
    nights = [replace(n, split=role) for n, role in zip(people(12), roles, strict=True)]
    for name in ("manifest", "official"):
        [fold] = Split(name=name).make(nights, TASK)
        assert subjects(fold)[1:] == [["s009"], ["s010", "s011"]]
    [fold] = Split(name="official").make([*nights[:9], replace(nights[0], split="test")], TASK)
    assert (sizes(fold), subjects(fold)[2]) == ([7, 2, 1], ["s000"])
    cases = [("train", False), (None, False), ("test", True)]
    found = [Split().settled([SimpleNamespace(split=s)], shares_people=p).name for s, p in cases]
    assert found == ["manifest", "subject", "official"]
    assert Split(name="kfold").settled(nights, shares_people=True).name == "kfold"


def test_one_fold_can_be_chosen():
    every = Split(name="kfold", folds="all").chosen(people(4), TASK)
    [(number, fold)] = Split(name="kfold", folds="all", fold=2).chosen(people(4), TASK).items()
    assert (list(every), number, subjects(fold)) == ([0, 1, 2, 3], 2, subjects(every[2]))


def test_blocks_take_turns_and_only_the_margin_is_dropped():
    split = Split(name="blocked", block=100, margin=20, refit=True)
    folds = split.make(people(2), TASK)
    starts = TASK.pipeline.windows.grid(1000, []).starts
    blocks = ((starts + 5) // 100).astype(int)
    assert len(folds) == 5
    for number, fold in enumerate(folds):
        for k in range(2):
            train, val, test = (fold[role][k].indices for role in ROLES)
            assert test.tolist() == np.flatnonzero((blocks + k) % 5 == number).tolist()
            others = [block for block in range(10) if (block + k) % 5 != number]
            assert set(blocks[val]) == {others[2], others[6]}

            def clear_of(windows):
                return np.abs(starts[:, None] - starts[windows]).min(axis=1) >= 30

            in_val = np.isin(blocks, blocks[val])
            assert val.tolist() == np.flatnonzero(in_val & clear_of(test)).tolist()
            assert train.tolist() == np.flatnonzero(clear_of(test) & clear_of(val)).tolist()
            assert split.final(fold)["train"][k].indices.tolist() == sorted([*train, *val])
    short = Split(name="blocked", folds=2, margin=0, each_subject=True).make(
        people(2, seconds=100), TASK
    )
    assert [sizes(fold) for fold in short] == [[1, 0, 1]] * 4


@pytest.mark.parametrize(
    ("seconds", "val", "blocks"),
    [(1000, 0, []), (1000, 0.01, [5]), (1000, 0.2, [3, 7]), (400, 0.75, [3]), (400, 0.2, [3])],
)
def test_validation_takes_evenly_spread_blocks_but_never_all(seconds, val, blocks):
    split = Split(name="blocked", block=100, margin=0, folds=2, val=val)
    parts = split.make(people(1, seconds=seconds), TASK)[0]["val"]
    assert sorted({int(i * 5 // 100) for part in parts for i in part.indices}) == blocks


def test_the_margin_is_exact_and_each_subject_gets_its_own_model():
    split = Split(name="blocked", block=100, margin=0.5, val=0, each_subject=True)
    folds = split.make(people(3), TASK)
    assert [subjects(fold)[2] for fold in folds[::5]] == [["s000"], ["s001"], ["s002"]]
    train, test = (5 * folds[1][role][0].indices for role in ("train", "test"))
    gaps = train[:, None] - test
    assert (gaps[gaps > 0].min(), gaps[gaps < 0].max()) == (15, -15)


def test_a_share_of_windows_is_never_rounded_up_beyond_itself():
    [fold] = Split(name="random_windows", repeats=1).make(people(5), TASK)
    assert [sum(len(part.indices) for part in fold[role]) for role in ROLES] == [477, 159, 159]


@pytest.mark.parametrize(("val", "expected"), [(0, [254, 0, 64]), (0.1, [222, 32, 64])])
def test_random_windows_share_out_the_labelled_windows(val, expected):
    folds = Split(name="random_windows", val=val, repeats=3).make(people(2), TASK)
    assert len(folds) == 3
    for fold in folds:
        sides = [[(p.night.subject, i) for p in fold[role] for i in p.indices] for role in ROLES]
        assert list(map(len, sides)) == expected
        assert {w for side in sides for w in side} == {
            (f"s00{k}", i) for k in (0, 1) for i in range(159)
        }


@pytest.mark.parametrize(
    ("settings", "count", "cause"),
    [
        ({"name": "kfolds"}, 9, "split: 'kfolds' is unknown. Did you mean kfold"),
        ({"val": -0.1}, 9, "split.val"),
        ({"test": 0}, 9, "split.test"),
        ({"val": 0.5, "test": 0.5}, 9, "leave some"),
        ({"folds": 1}, 9, "split.folds"),
        ({"repeats": 0}, 9, "split.repeats"),
        ({"block": 0}, 9, "split.block"),
        ({"margin": -1}, 9, "split.block"),
        ({"refit": "yes"}, 9, "split.refit"),
        ({"name": "kfold", "fold": 5}, 9, "split.fold: must be 0 to 4"),
        ({"name": "kfold"}, 4, "at least 5 subjects, and the data has 4"),
        ({"name": "subject"}, 2, "at least 3 subjects"),
        ({"name": "subject"}, 1, "at least 3 subjects"),
        ({"name": "subject", "val": 0.45, "test": 0.5}, 4, "at least 5 subjects"),
        ({"name": "blocked", "folds": "all"}, 1, "must be a number"),
        ({"name": "cohort"}, 9, "several cohorts"),
        ({"name": "official"}, 9, "a test split of its own"),
        ({"name": "manifest"}, 9, "gives no split for s000"),
    ],
)
def test_what_cannot_be_split_is_refused(settings, count, cause):
    with pytest.raises(InputError, match=cause):
        Split(**settings).chosen(people(count), TASK)
