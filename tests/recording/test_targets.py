import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import REAL

from somnotorch import EventTarget, InputError, InputWarning, read_scoring
from somnotorch.formats.scorings.builder import Reading
from somnotorch.formats.wfdb_annotations import read_arousal_events
from somnotorch.recording import targets
from somnotorch.recording.scoring import Event, Resolution, Scoring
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


STAGED = Track.paint([(0, 30, 0), (30, 60, 1), (60, 90, -1), (90, 120, 4)])


def labels(output, *events, stages=STAGED, target="all", **known):
    """A letter for every 10 s of 130: 0, 1, or a dash for unscored."""
    scoring = Scoring("", stages, tuple(Event(*event) for event in events), **known)
    track = targets.find_target(output, target).labels(scoring, 130)
    return "".join("01-"[label] for label in track.samples(1, 130)[5::10])


@pytest.mark.parametrize(
    ("output", "kind"), [("apnea",) * 2, ("arousal",) * 2, ("arousal", "rera")]
)
def test_events_count_wherever_they_are_and_their_absence_only_in_sleep(output, kind):
    events = [(10, 10, kind), (40, 10, kind), (100, 10, "other"), (0.5, 0, kind)]
    assert labels(output, *events) == "-1-010---000-"
    assert labels(output, *events, stages=Track.paint([])) == "0100100000000"
    assert labels(output, (40, 0, kind)) == "-" * 13
    assert labels(output, complete=True) == "---000---000-"
    assert labels(output, examined={output: (40, 110)}) == "----00---00--"
    coarse = labels(output, (41, 2, kind), (118, 0, kind), resolution=Resolution(30, "any"))
    assert coarse == "---111---000-"


def test_the_challenges_rule_needs_to_know_that_arousals_were_scored():
    own = {"output": "arousal", "target": "challenge"}
    assert labels(**own, complete=True) == "----000000000"
    assert labels(**own, examined={"arousal": (0, 130)}) == "----00---000-"
    for kind in ("arousal", "airway"):
        assert labels("arousal", (100, 10, kind), target="challenge") == "----00---010-"
    assert labels("arousal", (100, 10, "rera"), target="challenge") == "----00---011-"


def test_the_challenges_margins_around_wake_and_the_first_second():
    scoring = Scoring("", Track.paint([(0, 60, 2), (60, 90, 0), (90, 120, 2)]), complete=True)
    samples = targets.challenge_arousals(scoring, 120).samples(200, 24_000)
    assert np.flatnonzero(samples)[[0, -1]].tolist() == [12_000 - 2002, 18_000 + 1998]
    assert targets.apneas(Scoring("", Track.paint([]), complete=True), 9).spans() == [(0, 9, 0)]


def test_events_that_touch_end_in_their_own_steps_unless_they_are_masked():
    ends, asleep = {"resolution": Resolution(10, "end")}, Track.paint([(0, 130, 2)])
    touching = [(12, 13, "arousal"), (25, 20, "arousal"), (72, 3, "arousal")]
    assert labels("arousal", *touching, stages=asleep, **ends) == "0010100100000"
    assert (
        labels("arousal", *touching, stages=asleep, examined={"arousal": (0, 70)}, **ends)
        == "0010100------"
    )
    given = Track.paint([(0, 130, 0), (12, 45, 1)])
    scoring = Scoring("", asleep, target=given, **ends)
    track = targets.find_target("arousal", "challenge").labels(scoring, 130)
    assert track.spans(1) == [(40, 50, 1)]


def test_stages_and_drowsiness_take_no_notice_of_a_resolution():
    assert labels("drowsiness", resolution=Resolution(60, "any")) == "000111-------"
    assert targets.find_target("stage", "all").labels(Scoring("", STAGED), 130) is STAGED


def test_which_events_a_target_calls_its_own():
    kinds = ["arousal", "rera", "airway", "apnea", "other"]
    choices = [("arousal", "all"), ("arousal", "challenge"), ("apnea", "all"), ("stage", "all")]
    found = [[k for k in kinds if targets.find_target(*c).uses(Event(0, 1, k))] for c in choices]
    assert found == [kinds[:2], kinds[:3], ["apnea"], []]


def test_an_event_target_matches_any_part_of_a_label_in_any_case():
    own = EventTarget("leg", ["leg [l]*", "Why?"], during="N1")
    texts = {"LEG [L] kick": True, "x| why? ": True, "leg l": False, "whyy": False}
    assert {text: own.uses(Event(0, 1, "other", text)) for text in texts} == texts
    events = [(onset, 10, "other", "Why?") for onset in (10, 40)]
    assert labels(own, *events) == "---010-------"
    assert labels(EventTarget("leg", "why?", ["W", "R"]), *events) == "010------000-"
    assert labels(EventTarget("leg", "why?"), *events) == "010010---000-"
    assert (labels(own), labels(own, examined={"leg": (0, 130)})) == ("-" * 13, "---000-------")
    assert targets.find_target(own, "all").event_rule.shortest == 0.5


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: EventTarget("apnea", ["x"]), "one word"),
        (lambda: EventTarget("arousal", ["x"]), "one word"),
        (lambda: EventTarget("a b", ["x"]), "one word"),
        (lambda: EventTarget("leg", []), "at least one"),
        (lambda: EventTarget("leg", ["x"], ["N4"]), "no stage"),
        (lambda: targets.find_target("stages", "all"), "Did you mean stage"),
        (lambda: targets.find_target("stage", "some"), "all, challenge"),
    ],
)
def test_an_unknown_target_is_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        make()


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
