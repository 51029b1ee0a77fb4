import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from support import REAL

from somnotorch import InputError, InputWarning
from somnotorch.config.building import build_pipeline
from somnotorch.config.composing import compose
from somnotorch.data.cache import Cache
from somnotorch.data.cohort import open_nights
from somnotorch.data.loading import WindowSet
from somnotorch.data.montage import MontageSettings
from somnotorch.data.prepared import Portion
from somnotorch.data.splits import Split
from somnotorch.datasets.catalog import find_records

CPU = torch.device("cpu")


def pipeline(*overrides, experiment="arousal_dwt_mlp"):
    return build_pipeline(
        compose("config", [f"experiment={experiment}", *overrides]), MontageSettings()
    )


def split(name, **settings):
    return Split(**compose("config", ["experiment=night_net", f"split={name}"])["split"] | settings)


def table(nights, pipe):
    windows = WindowSet([Portion(night) for night in nights], pipe)
    return windows.table(np.arange(len(windows)), CPU)


def test_the_cache_recomputes_only_what_changed_or_is_damaged(night, tmp_path):
    records = find_records("challenge2018", shutil.copytree(night.parent, tmp_path / "n"))
    pipe, cache = pipeline(), Cache(tmp_path / "cache")
    fresh = table(open_nights(records, pipe, CPU, None), pipe)
    for _ in range(2):
        assert torch.equal(table(open_nights(records, pipe, CPU, cache), pipe), fresh)
    assert cache.computed == 1
    [entry] = cache.folder.glob("*/*")
    whole = entry.read_bytes()
    for damaged in (whole[:500] + b"\1\2\3" + whole[503:], whole[:-100], b""):
        entry.write_bytes(damaged)
        with pytest.warns(InputWarning, match="damaged"):
            assert torch.equal(table(open_nights(records, pipe, CPU, cache), pipe), fresh)
    open_nights(records, pipeline("features.log=false"), CPU, cache)
    os.utime(records[0].path.with_suffix(".mat"), (0, 0))
    open_nights(records, pipe, CPU, cache)
    assert cache.computed == 6


def test_concurrent_writers_and_a_failed_one_leave_one_whole_entry(tmp_path):
    def failing():
        yield np.zeros(3)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        Cache(tmp_path).get("key", failing)
    blocks = [np.full(50_000, k) for k in range(8)]
    with ThreadPoolExecutor(6) as pool:
        reads = list(
            pool.map(
                lambda _: Cache(tmp_path).get("key", lambda: blocks).read(slice(None)), range(6)
            )
        )
    assert all(np.array_equal(read, np.concatenate(blocks)) for read in reads)
    assert len(list(tmp_path.glob("*/*"))) == 1


@pytest.fixture(scope="module")
def prepared(cohort):
    pipe = pipeline("windows.hop=5")
    nights = open_nights(find_records("challenge2018", cohort), pipe, CPU, None)
    return [
        replace(night, subject=subject) for night, subject in zip(nights, "aabcd", strict=True)
    ], pipe


def test_unscored_windows_are_left_out(prepared):
    nights, pipe = prepared
    windows = WindowSet([Portion(nights[0])], pipe)
    truth = nights[0].truth["arousal"].samples(200, 180_000)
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


def test_blocks_share_no_sample_and_test_every_window_once(prepared):
    grid, tested = prepared[0][0].inputs.grid, []
    for fold in split("blocked", block=90, margin=7).make(prepared[0][:1], prepared[1]):
        train, val, test = (grid.starts[parts[0].indices] for parts in fold.values())
        for a, b in ((train, test), (val, test), (train, val)):
            assert np.abs(a[:, None] - b).min() >= 12.5 + 7
        tested += test.tolist()
    assert sorted(tested) == grid.starts.tolist()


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
    pipe = pipeline(experiment="drowsiness_heart_rate")
    nights = open_nights(find_records("slpdb", REAL / "slpdb-beats"), pipe, CPU, None)
    counts = WindowSet([Portion(night) for night in nights], pipe).counts
    assert counts["drowsiness"].tolist() == [2315, 558]
    assert len({night.subject for night in nights}) == 16
