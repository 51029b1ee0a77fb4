import numpy as np
import pytest
import yasa
from hypothesis import given
from hypothesis import strategies as st

from somnotorch.recording.scoring import Event, Scoring
from somnotorch.recording.stages import N2, R, W
from somnotorch.recording.statistics import EventList, ScoredNight, side_by_side
from somnotorch.recording.track import UNSCORED, Track


def sleep_statistics(stages, duration, **events):
    return ScoredNight(duration, events, stages).statistics.values


def minutes(*runs):
    """Stages that follow each other, each as its code and its minutes."""
    return Track.from_samples(np.repeat(*np.transpose(runs)), 1 / 60)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:yasa")
@given(st.lists(st.integers(0, 4), min_size=5, max_size=60).filter(lambda stages: 4 in stages))
def test_agrees_with_yasa_at_any_epoch_length(stages):
    names = np.array(["WAKE", "N1", "N2", "N3", "REM"])[stages].tolist()
    peer = yasa.Hypnogram(names, n_stages=5, freq="30s").sleep_statistics()
    pairs = {
        "TIB": "recording_min",
        "TST": "total_sleep_min",
        "SE": "efficiency_percent",
        "WASO": "wake_in_sleep_period_min",
    }
    pairs |= {
        "SOL": "sleep_latency_min",
        "N1": "N1_min",
        "N2": "N2_min",
        "N3": "N3_min",
        "REM": "R_min",
    }
    for split in (1, 6):
        own = sleep_statistics(
            Track.from_samples(np.repeat(stages, split), split / 30), 30 * len(stages)
        )
        assert {key: own[name] for key, name in pairs.items()} == pytest.approx(
            {k: peer[k] for k in pairs}, abs=0.01
        )
        # YASA counts the latency of REM from the start of the recording.
        assert own["rem_latency_min"] == pytest.approx(peer["Lat_REM"] - peer["SOL"])
        assert own["waso_min"] == pytest.approx(peer["TIB"] - peer["SOL"] - peer["TST"])


def test_nights_without_rem_sleep_or_events():
    stages = Track.paint([(0, 600, 0), (600, 2400, 2), (2400, 3000, 0)])
    assert np.isnan(sleep_statistics(stages, 3000)["rem_latency_min"])
    assert sleep_statistics(Track.paint([(0, 60, 0)]), 60)["total_sleep_min"] == 0
    assert sleep_statistics(stages, 3000, arousal=EventList([]))["arousal_index"] == 0
    arousals = EventList([(100, 110), (700, 705), (2405, 2415)])
    assert sleep_statistics(stages, 3000, arousal=arousals)["arousal_index"] == 4
    unstaged = sleep_statistics(None, 3600, arousal=arousals)
    assert unstaged == {"arousals": 3, "arousals_per_recorded_hour": 3}
    partly_lost = arousals._replace(unscored=[(1000, 1900)])
    assert sleep_statistics(stages, 3000, arousal=partly_lost)["arousal_index"] == 8


def test_waso_ends_with_the_lights():
    stages = minutes((W, 20), (N2, 30), (W, 5), (N2, 30), (W, 35))
    notes = (Event(600, 0, "other", "Lights off"), Event(6600, 0, "other", "Lights on"))
    found = Scoring("", stages, notes, duration=7200).statistics
    keys = ("time_in_bed_min", "sleep_latency_min", "waso_min", "wake_in_sleep_period_min")
    assert [found[key] for key in keys] == [100, 10, 30, 5]


@pytest.mark.parametrize(
    ("runs", "latencies", "efficiency", "reason"),
    [
        ([(UNSCORED, 5), (W, 15), (N2, 60), (R, 20)], (20, 60), 80, None),
        ([(UNSCORED, 60), (R, 20), (W, 20)], (np.nan, np.nan), 50, "latencies are not known"),
        ([(W, 5), (UNSCORED, 20), (W, 15), (R, 60)], (np.nan, np.nan), 75, "sleep may have begun"),
        ([(W, 20), (N2, 40), (UNSCORED, 20), (R, 20)], (20, np.nan), 75, "REM sleep may have"),
        ([(W, 20), (N2, 40), (R, 20), (UNSCORED, 20)], (20, 40), 75, "20 minutes in bed have no"),
    ],
)
def test_time_without_a_stage_is_no_wake_and_may_hide_an_onset(runs, latencies, efficiency, reason):
    scoring = Scoring("", minutes(*runs), duration=6000)
    found = scoring.statistics
    assert (found["sleep_latency_min"], found["rem_latency_min"]) == pytest.approx(
        latencies, nan_ok=True
    )
    assert found["efficiency_percent"] == pytest.approx(efficiency)
    assert reason in " ".join(scoring.doubts) if reason else not scoring.doubts


@pytest.mark.parametrize(("rem", "is_doubtful"), [(29, True), (30, False)])
def test_the_ahi_of_under_half_an_hour_of_rem_sleep_is_doubtful(rem, is_doubtful):
    scoring = Scoring("", minutes((N2, 60), (R, rem)), (Event(3700, 20, "apnea"),))
    assert scoring.statistics["apnea_index_rem"] == pytest.approx(60 / rem)
    assert any("AHI in REM sleep is doubtful" in one for one in scoring.doubts) == is_doubtful


def test_a_scorers_rera_counts_once_in_the_rdi_and_once_among_the_arousals():
    events = [Event(100, 20, "apnea"), Event(110, 15, "rera")]  # which is no RERA
    events += [Event(500, 15, "rera"), Event(516, 5, "arousal")]  # with its own arousal
    events += [Event(900, 15, "rera"), Event(925, 5, "arousal")]  # and another one
    found = Scoring("", minutes((N2, 60)), tuple(events)).statistics
    assert (found["rera_index"], found["rdi"], found["arousal_index"]) == (2, 3, 4)


def test_an_ahi_never_stands_beside_an_rei():
    apneas = {"apnea": EventList([(100, 120), (4000, 4020), (5000, 5020)])}
    staged = ScoredNight(7200, apneas, minutes((W, 60), (N2, 60)))
    both = side_by_side(staged, ScoredNight(7200, apneas))
    assert both["apneas_per_recorded_hour"] == both["apneas_per_recorded_hour_reference"] == 1.5
    assert (both["apnea_index_reference"], "apnea_index" in both) == (2, False)
