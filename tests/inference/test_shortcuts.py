"""What makes scoring and loading fast must not change their results."""

import multiprocessing
import subprocess
import sys
import threading
import weakref
from dataclasses import replace

import edfio
import numpy as np
import pytest
import torch
import wfdb
from support import pipeline

import somnotorch
from somnotorch.data import Chunks, Windows
from somnotorch.data.cache import store
from somnotorch.data.cache.store import read_runs, write_entry
from somnotorch.data.datasets import gather
from somnotorch.data.window_reader import WindowReader
from somnotorch.inference import predictor
from somnotorch.postprocessing.probabilities import NightProbabilities
from somnotorch.postprocessing.stitching import Frames
from somnotorch.recording.channel import DigitReader, array_channel
from somnotorch.recording.quality import dead_seconds
from somnotorch.recording.targets import find_target
from somnotorch.recording.track import runs_of
from somnotorch.runtime import onednn
from somnotorch.runtime.devices import CPU
from somnotorch.runtime.parallel import map_on_cores
from somnotorch.steps import RollingScale
from somnotorch.steps.tensors import in_single_precision, read_tensor


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)


def test_items_run_side_by_side_in_order_and_without_gradients(two_threads):
    both_started = threading.Barrier(2, timeout=20)

    def work(number):
        both_started.wait()
        return number, torch.get_num_threads(), torch.is_grad_enabled()

    assert map_on_cores(work, range(4)) == [(number, 1, False) for number in range(4)]
    with pytest.raises(ZeroDivisionError):
        map_on_cores(lambda number: 1 / number, [1, 0])


def test_threads_and_single_precision_keep_the_front_ends_measures(lab, two_threads):
    own, recording = pipeline("night_net"), somnotorch.read_recording(min(lab.glob("*.edf")))
    fast = own.open(recording, CPU).inputs
    picked = own.montage.pick(recording)
    exact = picked._replace(channels=[replace(c, step=None) for c in picked.channels])
    plain = own.run_steps(recording, exact, own.coverage(own.pick(recording)), CPU)
    assert fast.in_threads
    found = fast.read(np.arange(2))
    expected = replace(plain, in_threads=False).read(np.arange(2))
    assert not np.array_equal(found, expected, equal_nan=True)
    np.testing.assert_allclose(found, expected, atol=0.005, rtol=0.002)  # half precision's


def test_reading_ahead_gives_each_chunk_as_it_is_alone_and_in_fewer_reads(lab, monkeypatch):
    own = pipeline("night_net", "windows.length=100", "windows.context=30")
    recording = somnotorch.read_recording(min(lab.glob("*.edf")))
    count = len(own.grid(recording))
    alone = [own.open(recording, CPU).inputs.read(np.array([k]), 160) for k in range(count)]
    inputs, reads = own.open(recording, CPU).inputs, []
    monkeypatch.setattr("somnotorch.data.pipeline.BATCH_VALUES", 1)  # a batch for each chunk
    monkeypatch.setattr("somnotorch.data.window_reader._PACKED_VALUES", 400 * inputs.height)
    monkeypatch.setattr("somnotorch.models.night_net.bands._PIECE", 150 * 128)
    read = WindowReader._read_channels
    monkeypatch.setattr(WindowReader, "_read_channels", lambda *a: reads.append(a[1:3]) or read(*a))

    found = [batch.numpy() for _, batch in own.batches(inputs, CPU)]
    np.testing.assert_allclose(found, alone, atol=1e-3, rtol=1e-3)  # half precision's
    assert len(reads) < count / 2
    assert sum(stop - start for start, stop in reads) == recording.duration

    reads.clear()
    list(own.batches(own.open(recording, CPU).inputs, CPU, np.array([0])))
    assert reads == [(0, 130)]


@pytest.mark.parametrize("layout", ["edf", "wfdb 16", "wfdb 32"])
def test_a_files_digits_stand_for_its_samples(layout, tmp_path):
    millivolts = np.random.default_rng(0).normal(0, 0.05, 100 * 120).round(3)
    millivolts[2000:3500] = 0.1
    if layout == "edf":
        signal = edfio.EdfSignal(millivolts, 100, label="C3-M2", physical_dimension="mV")
        edfio.Edf([signal]).write(path := tmp_path / "night.edf")
    else:
        millivolts[6000:6350] = np.nan
        bits = layout.removeprefix("wfdb ")
        scale = {"fmt": [bits], "adc_gain": [1000], "baseline": [10**9 if bits == "32" else 50]}
        names = {"units": ["mV"], "sig_name": ["C3-M2"], "write_dir": str(tmp_path)}
        wfdb.wrsamp("night", 100, p_signal=millivolts[:, None], **names, **scale)
        path = tmp_path / "night.hea"
    channel, _ = somnotorch.read_recording(path).pick("C3-M2")
    assert isinstance(channel.reader, DigitReader)

    single = read_tensor(in_single_precision(channel), 7, 9000, CPU)
    assert single.dtype == torch.float32
    np.testing.assert_allclose(single, channel.read(7, 9000), atol=channel.step / 20)
    np.testing.assert_allclose(single, 1000 * millivolts[7:9000], atol=channel.step)
    held = channel.within(-60, 60).at_rate(4, held=True).read(3)
    every_25th = channel.read()[75::25]
    np.testing.assert_array_equal(held, np.where(abs(every_25th) > 60, np.nan, every_25th))
    dead = [[20, 35]] if layout == "edf" else [[20, 35], [60, 63]]
    assert runs_of(dead_seconds(channel, 120)).tolist() == dead
    assert runs_of(dead_seconds(channel, 125)).tolist() == [*dead, [120, 125]]


@pytest.mark.skipif(not onednn.can_take(torch.ones(1)), reason="torch's build lacks oneDNN")
def test_a_short_read_is_scaled_to_the_same_bits_as_a_long_one():
    values = np.random.default_rng(0).normal(5, 20, 128 * 600)
    channel = in_single_precision(replace(array_channel("EEG", values, 128, "uV"), step=0.1))
    (scaled,) = RollingScale(minutes=1, levels=False)([channel], CPU)
    whole = read_tensor(scaled, 0, len(values), CPU)
    assert whole.dtype == torch.float32
    for seconds in range(5, 100, 10):
        start, stop = 128 * 200, 128 * (200 + seconds)
        assert torch.equal(read_tensor(scaled, start, stop, CPU), whole[start:stop])


@pytest.mark.parametrize(("offset", "dtype"), [(3e3, torch.float32), (2e5, torch.float64)])
def test_a_large_offset_keeps_double_precision(offset, dtype):
    channel = replace(array_channel("EEG", offset + np.arange(100.0), 10, "uV"), step=0.1)
    assert read_tensor(in_single_precision(channel), 0, 50, CPU).dtype == dtype


@pytest.mark.filterwarnings("ignore::somnotorch.InputWarning")
@pytest.mark.parametrize("model", ["night_net", "apnea"])
def test_attributions_near_the_events_are_those_of_the_whole_night(
    model, net_run, cohort, monkeypatch
):
    night = cohort / "training" / "sim01-0002" / "sim01-0002.hea"
    loaded = somnotorch.load(net_run / "best.ckpt" if model == "night_net" else model)
    monkeypatch.setattr("somnotorch.data.night.BATCH_VALUES", 1)
    monkeypatch.setattr("somnotorch.data.pipeline.BATCH_VALUES", 1)  # a batch for each chunk
    shares, near_events = [], predictor.seconds_near_events

    def everywhere(*arguments):
        shares.append((wanted := near_events(*arguments)).mean())
        return np.ones_like(wanted)

    found = loaded.predict(night, explain=True).events
    monkeypatch.setattr(predictor, "seconds_near_events", everywhere)
    expected = loaded.predict(night, explain=True).events
    assert len(found) == len(expected) > 0
    assert max(shares) < 0.9
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.drivers == pytest.approx(theirs.drivers, abs=1e-4)
    assert max(max(event.drivers.values()) for event in found) > 0.01


def test_the_wanted_seconds_cover_each_event_and_the_batchs_edges():
    seconds = np.arange(300.0, 600)
    probability = ((seconds >= 400) & (seconds < 420)).astype(float)
    frames = Frames(seconds, seconds + 1, np.column_stack([1 - probability, probability]))
    estimate = NightProbabilities(find_target("arousal", "all"), frames, 900)
    grid = Chunks(length=300, context=100).grid(900, [])
    wanted = predictor.seconds_near_events([estimate], grid, np.array([1]))
    assert (runs_of(wanted) + 200).tolist() == [[300, 317], [399, 421], [583, 600]]


@pytest.mark.parametrize(
    "options",
    [
        {"windows": Windows(length=12.5, hop=7.3)},
        {"windows": Windows(length=30), "features": torch.nn.AvgPool1d(32)},
        {"windows": Chunks(length=300)},
        {"windows": Chunks(length=400)},  # the last is short
    ],
    ids=["samples", "features", "chunks", "padded"],
)
def test_a_shuffled_batch_has_the_windows_that_each_night_gives(options, lab, tmp_path):
    data = somnotorch.SleepDataModule(
        lab,
        channels=["C3-M2", "ABD"],
        rate=32,
        outputs=["stage"],
        steps=[RollingScale()],
        cache=tmp_path,
        **options,
    )
    seconds = options["windows"].padded_length([data.windows.nights[0].inputs.grid], 1)
    parts = [(night.inputs, [0, 1, 1, 2]) for night in data.windows.nights]
    expected = [inputs.read(np.array(indices), seconds) for inputs, indices in parts]
    found = gather(
        [inputs for inputs, own in parts for _ in own], [0, 1, 1, 2] * len(parts), seconds
    )
    np.testing.assert_array_equal(found, np.concatenate(expected))


def test_a_cohort_may_have_more_nights_than_the_process_has_descriptors(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_kept_open", weakref.WeakSet())
    monkeypatch.setattr(store, "_max_kept_open", lambda: 3)
    values = np.arange(40.0).reshape(10, 4)
    entries = [write_entry(tmp_path / f"{k}.array", [values + k], None, {}) for k in range(10)]
    for _ in range(2):
        found = read_runs(entries, range(10), 1, like=entries[0])[:, 0]
        np.testing.assert_array_equal(found, values + np.arange(10)[:, None])
    assert sum(entry._file._descriptor is not None for entry in entries) == 3


def test_workers_start_once_and_give_the_same_batches_under_spawn(lab, tmp_path):
    def loader(workers):
        options = {"channels": ["ABD"], "rate": 8, "outputs": ["stage"], "cache": tmp_path}
        data = somnotorch.SleepDataModule(
            lab, windows=Windows(length=30), num_workers=workers, **options
        )
        return data.train_dataloader()

    plain, spawning = loader(0), loader(1)
    spawning.multiprocessing_context = multiprocessing.get_context("spawn")
    processes = set()
    for epoch in range(2):
        plain.sampler.set_epoch(epoch)
        spawning.sampler.set_epoch(epoch)
        for expected, found in zip(plain, spawning, strict=True):
            assert torch.equal(expected["inputs"], found["inputs"])
            processes |= {worker.pid for worker in spawning._iterator._workers}
    assert len(processes) == 1


def test_the_quick_exit_keeps_the_output_and_the_status(tmp_path):
    command = [sys.executable, "-m", "somnotorch", "inspect"]
    (tmp_path / "beats.txt").write_text("900\n950\n" * 50)
    good = subprocess.run([*command, tmp_path / "beats.txt"], capture_output=True, text=True)
    bad = subprocess.run([*command, tmp_path / "none.edf"], capture_output=True, text=True)
    assert (good.returncode, bad.returncode) == (0, 1)
    assert "Heart rate" in good.stdout
    assert "does not exist" in bad.stderr
