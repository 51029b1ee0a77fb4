from dataclasses import replace

import numpy as np
import pytest
import torch
from support import REAL, composed, task

from somnotorch import InputError
from somnotorch.data.cohort import open_nights
from somnotorch.data.datasets import WindowDataset
from somnotorch.data.night import NightWindows
from somnotorch.data.splits import Split
from somnotorch.datasets.discovery import find_records

CPU = torch.device("cpu")


def split(name, **settings):
    return Split(**composed("night_net", f"split={name}")["split"] | settings)


@pytest.fixture(scope="module")
def prepared(cohort):
    pipe = task("arousal_dwt_mlp", "windows.hop=5")
    nights = open_nights(find_records("challenge2018", cohort), pipe, CPU, None)
    return [
        replace(night, subject=subject) for night, subject in zip(nights, "aabcd", strict=True)
    ], pipe


def test_unscored_windows_are_left_out(prepared):
    nights, pipe = prepared
    windows = WindowDataset([NightWindows(nights[0])], pipe)
    truth = nights[0].labels["arousal"].samples(200, 180_000)
    votes = [np.bincount(truth[1000 * i :][:2500] + 1, minlength=3) for i in range(178)]
    labels = [1 - int(np.argmax(vote[::-1])) for vote in votes]
    assert (
        dict(zip(windows.window.tolist(), windows.label.tolist(), strict=True)).items()
        >= {i: label for i, label in enumerate(labels) if label >= 0}.items()
    )
    assert not {i for i, label in enumerate(labels) if label < 0} & set(windows.window.tolist())
    assert -1 in labels


def test_folds_by_subject(prepared):
    folds = split("kfold", folds="all").make(*prepared)
    subjects = [
        {role: {part.night.subject for part in parts} for role, parts in fold.items()}
        for fold in folds
    ]
    assert sorted(s for fold in subjects for s in fold["test"]) == list("abcd")
    assert all(
        sorted(s for side in fold.values() for s in side) == list("abcd") for fold in subjects
    )
    with pytest.raises(InputError, match="at least 5 subjects"):
        split("kfold").make(*prepared)
    mixed = [
        replace(night, split=role)
        for night, role in zip(prepared[0], ["train", "test"], strict=False)
    ]
    with pytest.raises(InputError, match="subject a in both"):
        split("manifest").make(mixed, prepared[1])


def test_random_windows_are_80_to_20_within_each_subject(prepared):
    folds = split("random_windows", repeats=2, each_subject=True).make(*prepared)
    assert len(folds) == 8
    for fold in folds:
        train, test = (
            {(p.night.name, i) for p in fold[role] for i in p.indices} for role in ("train", "test")
        )
        assert not train & test
        assert len(test) / len(train | test) == pytest.approx(0.2, abs=0.01)
    assert folds[0]["test"][0].indices.tolist() != folds[1]["test"][0].indices.tolist()


@pytest.mark.realdata
@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
def test_the_drowsiness_windows_of_slpdb():
    pipe = task("drowsiness_heart_rate")
    nights = open_nights(find_records("slpdb", REAL / "slpdb-beats"), pipe, CPU, None)
    counts = WindowDataset([NightWindows(night) for night in nights], pipe).counts
    assert counts["drowsiness"].tolist() == [2315, 558]
    assert len({night.subject for night in nights}) == 16
