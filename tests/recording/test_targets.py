import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REAL

from somnotorch import InputWarning, read_scoring
from somnotorch.formats.scorings.reading import Reading
from somnotorch.formats.wfdb_annotations import read_arousal_events
from somnotorch.recording import targets
from somnotorch.recording.scoring import Event, Scoring
from somnotorch.recording.track import Track


@given(st.lists(st.tuples(st.integers(0, 90), st.integers(0, 30), st.integers(-1, 2)), max_size=8))
def test_a_track_equals_painting_an_array(spans):
    expected = np.full(120, -1)
    for start, length, value in spans:
        expected[start : start + length] = value
    track = Track.paint(
        (start / 10, (start + length) / 10, value) for start, length, value in spans
    )
    np.testing.assert_array_equal(track.samples(10, 120), expected)
    shares = track.shares(np.arange(4) * 3.0, np.arange(1, 5) * 3.0, 3)
    np.testing.assert_allclose(
        shares, (expected.reshape(4, 30, 1) == [0, 1, 2]).mean(axis=1), atol=1e-6
    )


def test_the_two_arousal_targets():
    events = (
        Event(100, 10, "rera"),
        Event(150, 5, "arousal"),
        Event(200, 20, "apnea"),
        Event(221, 4, "arousal"),
    )
    scoring = Scoring("", Track.paint([(0, 30, 0), (30, 300, 2)]), events)
    challenge = np.zeros(60000, int)
    challenge[20000 - 401 : 24000] = challenge[30000 - 401 : 31400] = 1
    challenge[: 6000 + 1999] = challenge[40000 - 2001 : 46000] = -1
    np.testing.assert_array_equal(
        targets.challenge_arousals(scoring, 300).samples(200, 60000), challenge
    )
    assert targets.all_arousals(scoring, 300).spans(1) == [
        (100, 110, 1),
        (150, 155, 1),
        (221, 225, 1),
    ]
    assert targets.all_arousals(scoring, 300).spans(-1) == [(0, 30, -1)]


def test_a_hypnogram_alone_says_nothing_of_arousals():
    scoring = Scoring("", Track.paint([(0, 300, 2)]))
    assert not any(
        f(scoring, 300).is_scored
        for f in (targets.all_arousals, targets.challenge_arousals, targets.apneas)
    )


@pytest.mark.realdata
@pytest.mark.parametrize("name", ["tr03-0005", "tr03-0029", "tr14-0291"])
def test_the_derived_target_equals_the_published_one(name):
    stem = REAL / "challenge2018-labels" / "training" / name / name
    with h5py.File(f"{stem}-arousal.mat") as file:
        published = file["data/arousals"][:, 0]
    duration = len(published) / 200
    derived = targets.challenge_arousals(
        read_arousal_events(Reading(stem.with_suffix(".arousal"), duration=duration)), duration
    )
    np.testing.assert_array_equal(derived.samples(200, len(published)), published)


@pytest.mark.realdata
def test_february_labels_warn():
    with pytest.warns(InputWarning, match="February"):
        read_scoring(
            REAL / "challenge2018-labels" / "superseded-feb-2018" / "tr14-0291-arousal.mat"
        )
