import numpy as np
import pytest
import yasa
from hypothesis import given
from hypothesis import strategies as st

from somnotorch.recording.statistics import EventList, night_statistics, sleep_statistics
from somnotorch.recording.track import Track


@pytest.mark.filterwarnings("ignore::RuntimeWarning:yasa")
@given(st.lists(st.integers(0, 4), min_size=5, max_size=60).filter(lambda stages: 4 in stages))
def test_agrees_with_yasa_at_any_epoch_length(stages):
    names = np.array(["WAKE", "N1", "N2", "N3", "REM"])[stages].tolist()
    peer = yasa.Hypnogram(names, n_stages=5, freq="30s").sleep_statistics()
    pairs = {
        "TIB": "recording_min",
        "TST": "total_sleep_min",
        "SE": "efficiency_percent",
        "WASO": "waso_min",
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


def test_nights_without_rem_sleep_or_events():
    stages = Track.paint([(0, 600, 0), (600, 2400, 2), (2400, 3000, 0)])
    assert np.isnan(sleep_statistics(stages, 3000)["rem_latency_min"])
    assert sleep_statistics(Track.paint([(0, 60, 0)]), 60)["total_sleep_min"] == 0
    assert night_statistics({"arousal": EventList([], 3000)}, stages, 3000)["arousal_index"] == 0
    arousals = EventList([(100, 110), (700, 705), (2405, 2415)], 3600)
    assert night_statistics({"arousal": arousals}, stages, 3000)["arousal_index"] == 4
    unstaged = night_statistics({"arousal": arousals}, None, 3600)
    assert unstaged == {"arousals": 3, "arousals_per_recorded_hour": 3}
    partly_lost = arousals._replace(unscored=[(1000, 1900)])
    assert night_statistics({"arousal": partly_lost}, stages, 3000)["arousal_index"] == 8
