"""Every model learns a planted signal, and nothing from labels that say nothing."""

import numpy as np
import pytest
from planted import draw_signals, train, write_night

SECONDS, STATES = 150, np.array([0, 1, 1, 0, 1, 0, 0, 1])
ADAM = "model.optimizer.name=adam model.optimizer.lr=0.003"
CNN = f"windows.length=5 rate=50 features.size=44 loader.batch_size=16 loader.epoch_size=96 {ADAM}"
CHUNKS = "windows.length=120 loader.batch_seconds=0 loader.batch_size=2 model.optimizer.lr=0.01"
NET = f"{CHUNKS} model.network.width=8 model.network.channel_width=8"
MODELS = {
    "mlp": f"arousal_dwt_mlp loader.batch_size=16 {ADAM}",
    "distance": f"arousal_distance_cnn {CNN} features.size=48 model.network.filters=[8,8,8,8] "
    "model.network.kernels=[5,5,3,3]",
    "cwt": f"arousal_cwt_cnn {CNN} features.high=20 model.network.filters=[8,8,8] "
    "model.network.hidden=[32]",
    "sleeptight": "arousal_sleeptight model.head.forests=2 model.head.trees=8",
    "forest": "drowsiness_eigenwavelet rate=4 windows.length=30 model.head.trees=15",
    "svm": "sleep_index_eeg model.reducer.landmarks=100 model.max_windows=300",
    "night_net": f"night_net {NET} rate=32 steps.hum=null outputs=[arousal]",
    "apnea": f"apnea {NET} channels=[SaO2] rate=1 model.network.spans=[1] windows.context=600 "
    "desaturations=false",
    "usleep": f"usleep {CHUNKS} rate=8 model.network.depth=2 windows.context=0",
}
#: These networks have no setting that makes them small.
LARGE = {
    "drcnn": "drcnn rate=200 outputs=[arousal] ~events.apnea target=all windows.length=300 "
    "trainer.max_epochs=4",
    "unet": "arousal_unet channels=[EEG] rate=50 windows.length=64 trainer.max_epochs=4",
    "somnonet": "somnonet rate=125 windows.length=120 windows.context=0 loader.batch_seconds=0 "
    "trainer.max_epochs=4 model.optimizer.lr=0.005",
}


@pytest.fixture(scope="module")
def cohorts(tmp_path_factory):
    """By whether the labels are shuffled, and the first stage. Shuffling keeps each state half
    positive, so that even a model which tells the states apart is at chance."""
    folder, rng, found = tmp_path_factory.mktemp("planted"), np.random.default_rng(0), {}
    for k, split in enumerate(["train", "train", "test", "test"]):
        states = np.roll(STATES, k)
        signals, shuffled = draw_signals(states, SECONDS, k), np.empty(8, int)
        for state in (0, 1):
            shuffled[states == state] = rng.permutation([0, 0, 1, 1])
        for key in ((a, b) for a in (False, True) for b in ("N2", "W")):
            labels, place = shuffled if key[0] else states, folder / "_".join(map(str, key))
            night = write_night(
                place, f"n{k}", signals, labels, SECONDS, stages=(key[1], "N1"), split=split
            )
            found.setdefault(key, []).append(night)
    return found


@pytest.mark.parametrize("shuffled", [False, True], ids=["planted", "shuffled"])
@pytest.mark.parametrize(
    "name", [*MODELS, *(pytest.param(name, marks=pytest.mark.slow) for name in LARGE)]
)
def test_a_model_learns_what_is_there_and_only_that(name, shuffled, cohorts, tmp_path):
    records = cohorts[shuffled, "W" if name == "forest" else "N2"]
    metrics = train((MODELS | LARGE)[name], records, tmp_path).metrics
    skill = metrics["test/kappa"] if "test/auroc" not in metrics else 2 * metrics["test/auroc"] - 1
    assert abs(skill) < 0.3 if shuffled else skill > 0.8
