import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from somnotorch.data import Chunks, Windows
from somnotorch.data.samplers import EpochSampler
from somnotorch.data.window_reader import fill_missing
from somnotorch.recording.track import Track


def test_windows_cover_the_edges_and_avoid_gaps():
    assert Windows(length=30, hop=5).grid(60, []).starts.tolist() == [0, 5, 10, 15, 20, 25, 30]
    assert Windows(length=20, hop=18).grid(120, [(45, 61)]).starts.tolist() == [
        0,
        18,
        25,
        61,
        72,
        90,
        100,
    ]
    assert len(Windows(length=30).grid(29.9, [])) == 0


def test_the_start_and_end_rules_apply_to_long_records_only():
    windows = Windows(length=12.5, skip_start=500, zero_tail=True)
    assert windows.grid(3610, []).starts[[0, -1]].tolist() == [500, 3587.5]
    assert windows.grid(60, []).starts.tolist() == [0, 12.5, 25, 37.5, 47.5]


def test_majority_and_purity_labels():
    track = Track.paint([(0, 80, 0), (24, 40, 1), (49, 60, 1), (69, 80, -1)])
    for purity, expected in ((None, [0, 1, 1, -1]), ([1, 0.8], [0, 1, -1, -1])):
        windows = Windows(length=20, purity=purity)
        assert (
            windows.labels(track, windows.grid(80, []), np.arange(4), 2)[:, 0].tolist() == expected
        )


@given(st.floats(30, 500), st.integers(30, 90), st.integers(0, 50))
def test_chunks_answer_for_every_second_once(duration, length, context):
    chunks, gaps = Chunks(length=length, context=context), [(10.5, 20.25)]
    grid = chunks.grid(duration, gaps)
    indices = np.arange(len(grid))
    labels = chunks.labels(Track.paint([(0, 600, 1)]), grid, indices, 2)
    frames = chunks.frames(grid, indices, labels[..., None], gaps)
    assert (frames.values == 1).all()
    assert (frames.ends - frames.starts).sum() == pytest.approx(np.ceil(duration - 1e-6) - 9.75)


def test_missing_samples_hold_the_last_value():
    nan = torch.nan
    assert fill_missing(torch.tensor([[nan, 3, nan, nan, 5], [nan] * 5])).tolist() == [
        [3, 3, 3, 3, 5],
        [0] * 5,
    ]


@pytest.mark.parametrize(
    ("balance", "counts"), [("none", [90, 10]), ("bootstrap", [90, 90]), ("undersample", [10, 10])]
)
def test_balancing(balance, counts):
    labels = np.repeat([0, 1], [90, 10])
    sampler = EpochSampler(labels, balance=balance, batch_size=16, epoch_size=None, seed=0)
    drawn = np.concatenate(list(sampler))
    assert np.bincount(labels[drawn]).tolist() == counts
    assert len(set(drawn[labels[drawn] == 0])) == counts[0]
    assert np.array_equal(drawn, np.concatenate(list(sampler)))
    sampler.set_epoch(1)
    assert not np.array_equal(drawn, np.concatenate(list(sampler)))


@pytest.mark.parametrize(("windows", "cap", "batches"), [(5, None, 8), (40, None, 20), (5, 6, 3)])
def test_a_small_cohort_is_drawn_several_times_up_to_the_cap(windows, cap, batches):
    sampler = EpochSampler(
        np.zeros(windows), balance="none", batch_size=2, epoch_size=cap, seed=0, min_batches=8
    )
    assert [len(batch) for batch in sampler] == [2] * batches
