import os
import pickle
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import failure, method, run, task

from somnotorch import InputError, InputWarning, find_records
from somnotorch.config.build import build_task
from somnotorch.data.cache.nights import NightCache
from somnotorch.data.cache.store import Cache
from somnotorch.data.cohort import open_nights
from somnotorch.data.datamodule import LoaderConfig
from somnotorch.data.montage import MontageSettings
from somnotorch.data.night import NightWindows
from somnotorch.data.windows import Chunking
from somnotorch.formats import edf
from somnotorch.runtime.devices import CPU

MLP = "arousal_dwt_mlp"
VALUES = np.arange(90_000, dtype=np.float32).reshape(-1, 3)


def table(nights):
    return torch.cat(
        [x for n in nights for _, x in task(MLP).pipeline.batches(n.inputs, CPU)]
    ).numpy()


def entries(folder):
    return sorted(folder.glob("*/*.array"))


def flip(path, place):
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


@pytest.fixture(scope="module")
def entry(tmp_path_factory):
    return Cache(tmp_path_factory.mktemp("c")).get("key", lambda: np.array_split(VALUES, 7))


@given(st.lists(st.integers(0, 29_999), max_size=6), st.integers(0, 31_000), st.integers(0, 31_000))
def test_any_rows_read_as_they_were_written(entry, rows, start, stop):
    for chosen in (slice(start, stop), np.array([*rows, *range(5460, 5464)])):
        for own in (entry, pickle.loads(pickle.dumps(entry))):
            np.testing.assert_array_equal(own.read(chosen), VALUES[chosen])


def test_a_block_is_checked_when_it_is_read_and_not_before(tmp_path):
    path = Cache(tmp_path).get("key", lambda: [VALUES]).path
    flip(path, 300_000)
    cache = Cache(tmp_path)
    entry = cache.get("key", lambda: [VALUES])
    np.testing.assert_array_equal(entry.read(slice(0, 20_000)), VALUES[:20_000])
    assert cache.computed == 0
    with pytest.warns(InputWarning, match="damaged"), pytest.raises(InputError, match="damaged"):
        entry.read(np.array([25_000]))
    assert not path.exists()


def test_only_what_changed_is_damaged_or_is_gone_is_computed_again(night, tmp_path):
    records = find_records("challenge2018", shutil.copytree(night.parent, tmp_path / "n"))
    pipe, cache = task(MLP), Cache(tmp_path / "cache")
    fresh = table(open_nights(records, pipe, CPU, None))
    for _ in range(2):
        np.testing.assert_array_equal(
            table(nights := open_nights(records, pipe, CPU, cache)), fresh
        )
    assert cache.computed == 1
    [path] = entries(cache.folder)
    whole = path.read_bytes()
    cut = (whole[:500] + b"\1\2\3" + whole[503:], whole[:500] + whole[504:], whole[:-100], b"")
    for damaged in cut:
        path.write_bytes(damaged)
        with pytest.warns(InputWarning, match="damaged"):
            np.testing.assert_array_equal(table(open_nights(records, pipe, CPU, cache)), fresh)
        assert path.read_bytes() == whole
    flip(path, 9)  # in the middle of a run, and after that block was found sound
    with pytest.warns(InputWarning, match="damaged"):
        np.testing.assert_array_equal(table(nights), fresh)
    path.unlink()
    np.testing.assert_array_equal(table(pickle.loads(pickle.dumps(nights))), fresh)
    open_nights(records, task(MLP, "features.log=false"), CPU, cache)
    os.utime(records[0].path.with_suffix(".mat"), (0, 0))
    open_nights(records, pipe, CPU, cache)
    assert len(entries(cache.folder)) == 3


def test_concurrent_writers_and_a_failed_one_leave_one_whole_entry(tmp_path):
    def failing():
        yield np.zeros(3)
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        Cache(tmp_path).get("key", failing)
    with ThreadPoolExecutor(6) as pool:
        found = pool.map(lambda _: Cache(tmp_path).get("key", lambda: [VALUES]), range(6))
        assert all(np.array_equal(entry.read(slice(None)), VALUES) for entry in found)
    assert len(list(tmp_path.glob("*/*"))) == 1


@pytest.mark.parametrize("experiment", [MLP, "night_net", "usleep"])
def test_the_estimate_is_the_size_and_a_full_disk_is_refused_first(
    experiment, night, tmp_path, monkeypatch
):
    pipe, records = task(experiment), find_records("challenge2018", night.parent)
    size = NightCache(Cache(tmp_path), pipe.pipeline).size(records[0].open()[0])
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=size - 1))
    with pytest.raises(InputError, match=r"needs about [\d.]+ [kM]B for 1 night.*--prune"):
        open_nights(records, pipe, CPU, Cache(tmp_path))
    assert not entries(tmp_path)
    monkeypatch.undo()
    open_nights(records, pipe, CPU, Cache(tmp_path))
    assert entries(tmp_path)[0].stat().st_size == pytest.approx(size, rel=0.02)
    assert experiment != "night_net" or 4 * size < 7e6  # an hour of 13 channels


def aged(cache, key, days):
    path = cache.get(key, lambda: [VALUES], about={"contents": "numbers"}).path
    os.utime(path, (time.time() - 86_400 * days,) * 2)
    return path


def test_the_limit_takes_the_least_recently_used_but_never_a_runs_own(cohort, tmp_path):
    pipe, records = task(MLP), find_records("challenge2018", cohort)[:2]
    open_nights(records[:1], pipe, CPU, cache := Cache(tmp_path))
    os.utime(own := entries(tmp_path)[0], (0, 0))
    old, used = aged(cache, "old", 2), aged(cache, "used", 3)
    cache.get("used", list)
    open_nights(records[::-1], pipe, CPU, Cache(tmp_path, limit=0.0006))
    assert [path.exists() for path in (own, old, used)] == [True, False, True]
    with pytest.warns(InputWarning, match="will pass its limit"):
        open_nights(records, task(MLP, "features.log=false"), CPU, Cache(tmp_path, limit=0))
    assert len(entries(tmp_path)) == 2


def test_the_command_shows_and_prunes_only_the_caches_own_files(night, tmp_path, capsys):
    nights, cache = shutil.copytree(night.parent, tmp_path / "n"), Cache(tmp_path / "cache")
    open_nights(find_records("challenge2018", nights), task(MLP), CPU, cache)
    paths = [*entries(cache.folder), *(aged(cache, k, days) for k, days in enumerate((9, 9, 2, 1)))]
    flip(paths[1], -20)
    busy, foreign = (paths[0].with_name(name) for name in (f".{'0' * 32}.part", "mine.array"))
    for path in (busy, foreign):
        path.write_text("x")

    def left(*flags):
        assert run("cache", cache.folder, *flags) == 0
        return "".join(str(int(path.exists())) for path in paths)

    assert left() == "11111"
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("DwtStatistics of 13 channels", "stale", "holds 1.5 MB"))
    assert left("--prune") == "10111"
    shutil.rmtree(nights)
    assert left("--prune", "--older-than", 5) == "00011"
    assert left("--prune", "--limit", 0.0004) == "00001"
    assert left("--prune", "--limit", 0) == "00000"
    assert busy.exists() and foreign.exists()
    assert "needs --prune" in failure(capsys, "cache", "--limit", 0)
    assert "not a folder" in failure(capsys, "cache", tmp_path / "none")
    with pytest.raises(InputError, match="cache_limit: must be a number"):
        Cache(tmp_path, "lots")


def test_packed_rows_wait_in_half_precision_for_the_trainers_device(night):
    pipe = task("night_net", "channels=[C3-M2,ABD,SaO2]")
    parts = list(
        map(NightWindows, open_nights(find_records("challenge2018", night.parent), pipe, CPU, None))
    )
    data = LoaderConfig(batch_size=2).datamodule(pipe, {"train": parts}, Chunking())
    expected = data.windows.batch(np.arange(2))
    raw = data.windows[np.arange(2)]
    assert (raw["inputs"].dtype, "missing" in raw) == (torch.float16, False)
    found = data.on_after_batch_transfer(raw, 0)
    assert found.keys() == expected.keys()
    assert all(torch.equal(found[key], expected[key]) for key in ("inputs", "missing"))
    assert found["missing"][1, :, 300:].all()


@pytest.mark.parametrize("experiment", [MLP, "night_net", "drcnn", "apnea"])
def test_workers_read_the_nights_and_fill_the_cache_as_one_process_does(
    experiment, lab, tmp_path, monkeypatch
):
    records, method = find_records(lab)[:2], task(experiment)
    alone = open_nights(records, method, CPU, Cache(tmp_path / "alone"))
    digits, main = edf._SignalReader.digits, os.getpid()

    def only_in_a_worker(reader, start, stop):
        is_excerpt = stop - start < 10_000  # sizing the cache looks at 10 s at a time
        assert is_excerpt or os.getpid() != main
        return digits(reader, start, stop)

    monkeypatch.setattr(edf._SignalReader, "digits", only_in_a_worker)
    shared = open_nights(records, method, CPU, Cache(tmp_path / "shared"), workers=2)
    for ours, theirs in zip(shared, alone, strict=True):
        everything = np.arange(len(ours.inputs.grid))
        np.testing.assert_array_equal(ours.inputs.read(everything), theirs.inputs.read(everything))
        assert (ours.coverage, ours.mapping) == (theirs.coverage, theirs.mapping)


def test_another_montage_map_misses_the_cache(lab, tmp_path):
    def features(label):
        montage = MontageSettings(map={"C3-M2": label})
        mapped = build_task(method(MLP, "channels=[C3-M2]"), montage)
        [night] = open_nights(find_records(lab)[:1], mapped, CPU, Cache(tmp_path))
        return night.inputs.read(np.arange(3))

    assert not np.array_equal(features("EEG C3-A2"), features("EEG O1-A2"))
